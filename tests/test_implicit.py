import geoopt
import pytest
import torch
import zoo
from helpers import F32, F64, close, definite, normal, orthonormal, parameter, unit
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_riemls as rl
from torch_riemls.space.blocks import as_real


def leaf(values):
    return values.detach().clone().requires_grad_()


def solved(loss, *params, solver=rl.minimize):
    solver(loss, params)
    return rl.implicit(loss, params)


def gradient(output, theta):
    """That of a fixed random combination of its entries."""
    weights = normal(as_real(output).shape, seed=9).to(as_real(output))
    return torch.autograd.grad((as_real(output) * weights).sum(), theta)[0]


def assert_same_gradient(output, closed_form, theta, tolerance=1e-7):
    close(output, closed_form, tolerance)
    close(gradient(output, theta), gradient(closed_form, theta), tolerance)


@pytest.mark.parametrize("name", zoo.NAMES)
def test_the_gradient_matches_finite_differences_on_every_manifold(name):
    manifold, _, point = zoo.make(name)
    point = point[:1]
    x = parameter(point, manifold)
    target = leaf(point + 0.02 * normal(*point.shape, seed=3, dtype=point.dtype))
    direction = normal(*point.shape, seed=4, dtype=point.dtype)
    weights = 1 + normal(*zoo.difference(name, point, point).shape, seed=5).square() / 4

    def solution(target):
        def loss():
            return (weights * zoo.difference(name, x, target).square()).sum()

        rl.minimize(loss, [x], tolerance_grad=1e-8)
        return zoo.difference(name, rl.implicit(loss, [x])[0], 0 * point)

    found = as_real(gradient(solution(target), target)).mul(as_real(direction)).sum()
    with torch.no_grad():
        ahead, behind = (solution(target + h * direction) for h in (3e-4, -3e-4))
    close(found, ((ahead - behind) * normal(*ahead.shape, seed=9)).sum() / 6e-4, 1e-3)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-7), (F32, 1e-3)])
def test_ridge_regression(dtype, tolerance):
    a, b, penalty = (leaf(t.to(dtype)) for t in (normal(9, 4), normal(9, seed=1), normal(1).exp()))
    x = parameter(torch.zeros(4), dtype=dtype)
    for theta in (a, b, penalty):
        (found,) = solved(lambda: (a @ x - b).square().sum() + penalty * x.square().sum(), x)
        wanted = torch.linalg.solve(a.T @ a + penalty * torch.eye(4), a.T @ b)
        assert_same_gradient(found, wanted, theta, tolerance)


def test_a_folded_weight_with_a_scale():
    layer = nn.Conv1d(2, 3, 2, dtype=F64)
    weight = rl.nn.constrain(layer, "weight", geoopt.Sphere(), dim=(1, 2), scale=0.1).weight
    target = leaf(normal(3, 2, 2))
    rl.minimize(lambda: (weight - target).square().sum(), [weight])
    (found,) = rl.implicit(lambda: (weight - target).square().sum((1, 2)), [weight])
    assert_same_gradient(found, 0.1 * target / target.norm(dim=(1, 2), keepdim=True), target)


def test_entries_on_a_bound_are_constant():
    target = leaf(torch.tensor([-1, 0.2, 2, 0.6], dtype=F64))
    x = parameter([0.5] * 4, rl.manifolds.Box(0, 1))
    (found,) = solved(lambda: (x - target).square().sum(), x)
    assert_same_gradient(found, target.clamp(0, 1), target)

    w = parameter([0.25] * 4, rl.manifolds.Simplex())
    (found,) = solved(lambda: (w - target / 2).square().sum(), w)
    assert_same_gradient(found, ((target - (target[2:].sum() - 2) / 2) / 2).relu(), target)

    (found,) = solved(lambda: (target * x).sum(), x)
    assert not gradient(found, target).any()


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-6), (F32, 3e-3)])
def test_a_symmetry_that_the_result_shares(dtype, tolerance):
    a = leaf(definite(5).to(dtype))
    y = parameter(normal(5, 2), dtype=dtype)
    (found,) = solved(lambda: (y @ y.T - (a + a.T) / 2).square().sum(), y)
    values, axes = torch.linalg.eigh((a + a.T) / 2)
    assert_same_gradient(found @ found.T, axes[:, 3:] * values[3:] @ axes[:, 3:].T, a, tolerance)

    (found,) = rl.implicit(lambda: (y @ y.T - (a + a.T) / 2).square().sum(), [y])
    with pytest.raises(RuntimeError, match="did not converge.*singular"):
        gradient(found, a)


def test_a_symmetry_along_one_entry():
    radius, x = leaf(torch.tensor(2.0, dtype=F64)), parameter([1.0, 1e-7])
    (found,) = solved(lambda: (x.norm() - radius).square(), x)
    assert_same_gradient(found.norm(), radius, radius)


def test_a_batch_of_problems_in_very_different_units():
    targets, units = leaf(normal(6, 3, 3)), torch.logspace(-12, 12, 6, dtype=F64)
    x = parameter(torch.eye(3).expand(6, 3, 3), rl.manifolds.Rotations(), F64)
    shift = parameter(torch.zeros(6), dtype=F64)

    def losses():
        return (x - targets).square().sum((1, 2)) + (shift - x[:, 0, 0]).square()

    rl.minimize_each(losses, [x, shift])
    rotations, shifts = rl.implicit(lambda: units * losses(), {"x": x, "shift": shift})
    wanted = rl.manifolds.Rotations().projx(targets)
    assert_same_gradient(
        rotations + shifts[:, None, None], wanted + wanted[:, :1, :1], targets, 1e-5
    )


@pytest.mark.parametrize(("dtype", "spread", "tolerance"), [(F64, 9, 1e-7), (F32, 4, 1e-3)])
def test_unknowns_in_very_different_units(dtype, spread, tolerance):
    units, a = torch.logspace(-spread, spread, 5, dtype=dtype), definite(5).to(dtype)
    b = leaf(normal(5).to(dtype))
    wanted = torch.linalg.solve(a, b)
    x = parameter(wanted * units)
    (found,) = rl.implicit(lambda: (x / units) @ (a @ (x / units) / 2 - b), [x])
    assert_same_gradient(found / units, wanted, b, tolerance)


def test_a_minimum_of_zero_at_the_origin():
    theta, x = leaf(torch.zeros(3, dtype=F64)), parameter([0.3, -0.2, 0.1])
    (found,) = solved(lambda: (x.exp() - 1 - theta).square().sum(), x)
    assert_same_gradient(found, theta.log1p(), theta)


def test_twenty_thousand_unknowns():
    """The smoothing is linear and symmetric, so its gradient is the smoothed cotangent."""
    signal, x = leaf(normal(20_000)), parameter(torch.zeros(20_000), dtype=F64)
    (found,) = solved(lambda: (x - signal).square().sum() + 3 * (x - x.roll(1)).square().sum(), x)
    gain = 1 / (7 - 6 * torch.cos(2 * torch.pi * torch.fft.rfftfreq(20_000, dtype=F64)))
    assert_same_gradient(found, torch.fft.irfft(gain * torch.fft.rfft(signal)), signal, 1e-6)


def test_many_unknowns_whose_curvatures_differ_in_float32():
    b, curvatures = leaf(normal(20_000, dtype=F32)), torch.logspace(0, 4, 20_000)
    x = parameter(b / curvatures)
    (found,) = rl.implicit(lambda: (curvatures * x.square() / 2 - b * x).sum(), [x])
    assert_same_gradient(curvatures * found, 1 * b, b, 1e-3)


def test_one_parameter_serves_a_chain_of_layers_and_stays_as_it_was():
    x, theta = parameter(unit(3), geoopt.Sphere()), leaf(normal(3, seed=1))
    frozen, seen = torch.ones(2), []
    x.register_hook(seen.append)
    x.register_post_accumulate_grad_hook(seen.append)
    features = 2 * theta
    first, copy = solved(lambda: (x - features).square().sum(), x, frozen)
    (second,) = solved(lambda: (x - first - theta.exp()).square().sum(), x)
    x.grad, held, calls = None, x.detach().clone(), len(seen)
    features.retain_grad()
    second[0].backward()
    assert x.grad is None and x.is_leaf and torch.equal(x, held) and len(seen) == calls
    assert torch.equal(copy, frozen) and copy is not frozen and features.grad.any()
    wanted = nn.functional.normalize(theta / theta.norm() + theta.exp(), dim=0)
    close(theta.grad, torch.autograd.grad(wanted[0], theta)[0], 1e-7)
    x.sum().backward()
    assert len(seen) == calls + 2


def test_the_curvature_of_a_ball_gets_its_gradient():
    ball, points = geoopt.PoincareBall(torch.tensor(1.0, dtype=F64), learnable=True), unit(2, 3) / 2
    points[0] /= 3
    x = parameter(torch.zeros(3), ball, F64)
    (found,) = solved(lambda: ball.dist2(x, points).sum(), x)
    assert_same_gradient(found, ball.geodesic(torch.tensor(0.5), *points), ball.isp_c, 1e-6)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients_it_only_copies(mode):
    x = parameter([1.0])
    with mode():
        (found,) = rl.implicit(lambda: 1 / 0, [x])
    assert found is not x and found == 1


A = torch.tensor([1.0, 2.0, 3.0], dtype=F64, device="cpu")


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("start", "manifold", "loss", "words"),
    [
        ([1, 2, 2.9], None, lambda x: (x - A).square().sum(), "no minimum"),
        ([1, 2, 2.9], None, lambda x: ((x - A) / A**3).square().sum(), "no minimum"),
        ([1, 2, 3], None, lambda x: x.sum(), "no minimum"),
        ([1, 2, 3], None, lambda x: ((x - A).square() * (2.99 - A)).sum(), "indefinite"),
        ([0, 1, 0], geoopt.Sphere(), lambda x: (A * x.square()).sum(), "indefinite"),
        ([1, 2, 0], None, lambda x: (x - A).square(), "problems 2: this is no minimum"),
        ([1, 2, 3], None, lambda x: (x - A).square() + (x - A).sum() ** 2, "other problems"),
        ([1, 2, 3], None, lambda x: (x - A).square()[:2], "first axis"),
        ([1, 2, 3], None, lambda x: (x - A).outer(x), "scalar tensor"),
        ([1, 2, 3], None, lambda x: (x - A).abs().sum(), "kink"),
        ([1, 2, 3], None, lambda x: (x - A).abs().sqrt().sum(), "not finite"),
        ([1, 2, 3], None, lambda x: ((x - A).detach() * (x - A)).sum(), "detached"),
        ([1, 0, 0], geoopt.Lorentz(learnable=True), lambda x: x[0], "learnable"),
    ],
)
def test_what_has_no_gradient_is_refused(start, manifold, loss, words):
    x = parameter(start, manifold)
    with pytest.raises(ValueError, match=words):
        rl.implicit(lambda: loss(x), [x])
    assert x.is_leaf and x.requires_grad and x.tolist() == start


def test_an_ill_conditioned_problem_gets_the_right_gradient_or_none():
    axes, b = orthonormal(30, 30), leaf(normal(30))
    for digits in (6, 18):
        root = axes * torch.logspace(0, -digits / 2, 30, dtype=F64) @ axes.T
        x = parameter(b)
        (found,) = rl.implicit(lambda x=x, root=root: (root @ (x - b)).square().sum(), [x])
        if digits == 6:
            assert_same_gradient(found, b, b, 1e-6)
        else:
            with pytest.raises(RuntimeError, match="did not converge"):
                gradient(found, b)


def test_a_graph_that_has_gone_stale_is_refused():
    theta, x = leaf(normal(3)), parameter(torch.zeros(3), dtype=F64)

    def loss():
        return checkpoint(lambda t: (x - t).square().sum(), theta, use_reentrant=False)

    assert_same_gradient(solved(loss, x)[0], theta, theta)
    (found,) = rl.implicit(loss, [x])
    x.data += 1
    with pytest.raises(RuntimeError, match="parameters have changed"):
        gradient(found, theta)

    weights = torch.ones(3)
    (found,) = solved(lambda: (weights * (x - theta)).square().sum(), x)
    weights += 1
    with pytest.raises(RuntimeError, match="inplace"):
        gradient(found, theta)


def test_a_second_derivative_is_refused():
    theta, x = leaf(normal(3)), parameter(torch.zeros(3), dtype=F64)
    (found,) = solved(lambda: (x - theta**3).square().sum(), x)
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.autograd.grad(found.sum(), theta, create_graph=True)


def test_an_overflow_reaches_the_loss_scaler():
    theta, x = leaf(normal(2, 3)), parameter(torch.zeros(2, 3), dtype=F64)
    (found,) = solved(lambda: (x - theta).square().sum(1), x, solver=rl.minimize_each)
    (found[:, 0] * torch.tensor([torch.inf, 1])).sum().backward()
    assert not theta.grad[0].isfinite().any()
    close(theta.grad[1], [1, 0, 0])
