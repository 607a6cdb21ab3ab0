"""Each member ends where a closed form, SciPy or `minimize` alone says that it should."""

import math

import geoopt
import pytest
import torch
import zoo
from helpers import F32, F64, close, covering, normal, parameter
from scipy.optimize import lsq_linear

import torch_riemls as rl
from torch_riemls import manifolds
from torch_riemls.each import minimize_each

DTYPES = pytest.mark.parametrize("dtype", [F64, F32])
ACCURACY = {F64: 1e-10, F32: 2e-4}


def scales(count, dtype, power=3):
    return torch.logspace(-power, power, count, dtype=dtype)


def residuals(matrices, x, targets):
    return ((matrices @ x.unsqueeze(-1)).squeeze(-1) - targets).square().sum(-1)


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1].square()).square() + (1 - x[:, :-1]).square()).sum(-1)


@DTYPES
@pytest.mark.parametrize(("unknowns", "history_size"), [(5, None), (5, 3), (40, None)])
def test_least_squares(dtype, unknowns, history_size):
    a, b = normal(30, 3 * unknowns, unknowns), normal(30, 3 * unknowns, seed=1)
    x, weights = parameter(normal(30, unknowns, seed=2), dtype=dtype), scales(30, dtype)
    report = minimize_each(
        lambda: weights * residuals(a.to(dtype), x, b.to(dtype)), x, history_size=history_size
    )
    wanted = (torch.linalg.pinv(a) @ b.unsqueeze(-1)).squeeze(-1)
    assert report.converged.all()
    close(x, wanted, ACCURACY[dtype])
    close(report.loss / weights, residuals(a, wanted, b), ACCURACY[dtype])


@DTYPES
def test_poses_agree_with_the_svd(dtype):
    points, images = normal(50, 8, 3, dtype=dtype), normal(50, 8, 3, seed=1, dtype=dtype)
    rotation = parameter(torch.eye(3).repeat(50, 1, 1), manifolds.Rotations(), dtype)
    shift, weights = parameter(torch.zeros(50, 1, 3), dtype=dtype), scales(50, dtype)
    report = minimize_each(
        lambda: weights * (points @ rotation.mT + shift - images).square().sum((1, 2)),
        [rotation, shift],
    )
    u, _, vh = torch.linalg.svd(images.mT @ (points - points.mean(1, keepdim=True)))
    u[..., -1] *= torch.linalg.det(u @ vh).unsqueeze(-1)
    assert report.converged.all()
    close(rotation, u @ vh, ACCURACY[dtype])
    close(shift, (images - points @ (u @ vh).mT).mean(1, keepdim=True), ACCURACY[dtype])


@DTYPES
def test_covariances_are_the_sample_covariances(dtype):
    samples = normal(50, 12, 3, dtype=dtype) * torch.tensor([0.3, 1, 4], dtype=dtype)
    scatter, weights = samples.mT @ samples / 12, scales(50, dtype)
    x = parameter(torch.eye(3).repeat(50, 1, 1), geoopt.SymmetricPositiveDefinite(), dtype)
    report = minimize_each(
        lambda: weights * (x.logdet() + torch.linalg.solve(x, scatter).diagonal(0, 1, 2).sum(-1)), x
    )
    assert report.converged.all()
    close(x, scatter, ACCURACY[dtype])


@covering(1, single=[False, True], name=zoo.NATIVE)
def test_every_tuned_manifold_with_several_points_for_each_member(name, single):
    manifold, first, second = zoo.make(name, single)
    x, target = parameter(torch.stack([first, second]), manifold), torch.stack([second, first])
    if name == "Lorentz-wide":  # the ambient distance has other minima there
        target = manifold.projx((target + x.detach()) / 2)
    report = minimize_each(lambda: zoo.difference(name, x, target).flatten(1).square().sum(-1), x)
    assert report.converged.all()
    close(zoo.difference(name, x, target), 0, ACCURACY[F32 if single else F64])


@DTYPES
def test_members_agree_with_minimize_and_need_no_more_calls(dtype):
    starts, weights = 0.8 * normal(12, 3, dtype=dtype), scales(12, dtype)
    x = parameter(starts)
    report = minimize_each(lambda: weights * rosenbrock(x), x)
    calls = []
    for start, weight, found in zip(starts, weights, x, strict=True):
        alone = parameter(start[None])
        calls.append(rl.minimize(lambda w=weight, y=alone: w * rosenbrock(y), alone).evaluations)
        close(found, alone[0], ACCURACY[dtype])
    assert report.evaluations <= 1.5 * max(calls)


@pytest.mark.parametrize("history_size", [None, 20])
def test_a_members_result_does_not_depend_on_its_neighbours(history_size):
    starts, axes = normal(10, 3), manifolds.Rotations().projx(normal(10, 3, 3))
    weights = scales(10, F64)

    def solve(members, others=1.0):
        factors = torch.where(members % 2 == 0, 1.0, others)
        x = parameter(starts[members] * factors[:, None])
        rotation = parameter(axes[members], manifolds.Rotations())

        def losses():
            fit = (rotation[:, 0] - x).square().sum(-1) - rotation[:, 1, 1]
            return weights[members] * factors * (rosenbrock(x) + fit)

        report = minimize_each(losses, [x, rotation], history_size=history_size)
        return [x.detach(), rotation.detach(), report.loss, report.iterations]

    everyone = torch.arange(10)
    together = solve(everyone)
    for first, second in zip(together, solve(everyone, others=3.0), strict=True):
        assert torch.equal(first[::2], second[::2]) and not torch.equal(first[1::2], second[1::2])
    # At another position in a tensor, torch's kernels may round differently.
    members = everyone.flip(0)[1:4]
    for first, second in zip(together[:3], solve(members), strict=False):
        close(second, first[members], 1e-11)


@DTYPES
@pytest.mark.parametrize(
    ("losses", "minimizer", "root"),
    [
        (lambda x: rosenbrock(x), 1, 1),
        (lambda x: (x.square() * torch.tensor([1, 30])).sum(-1), 0, 1),
        (lambda x: (x - 2).square().sum(-1) + 1e6, 2, 1),
        (lambda x: rosenbrock(x / 1e5), 1e5, 1),
        (lambda x: (x * 1e5 - 1).square().sum(-1), 1e-5, 1),
        (lambda x: (x + 5 - 6 * (x + 5).log()).sum(-1), 1, 1),
        (lambda x: (x * x - 0.6 * x + 0.09).sum(-1), 0.3, 2),
        (lambda x: (x.cosh() - 1).sum(-1), 0, 2),
        (lambda x: x.pow(4).sum(-1), 0, 2),
    ],
    ids=["valley", "zero", "offset", "far", "near", "barrier", "cancels", "cosh", "quartic"],
)
def test_precision_is_used_up_at_any_scale(dtype, losses, minimizer, root):
    """A loss that cancels or is flat fixes only the square root of the digits."""
    x, weights = parameter(normal(49, 2), dtype=dtype), scales(49, dtype, power=12)
    report = minimize_each(lambda: weights * losses(x), x)
    assert report.converged.all() and report.evaluations < 200
    close(
        x / (minimizer or 1), bool(minimizer), 100 * torch.finfo(dtype).eps ** (1 / root) / root**4
    )


def test_slopes_lead_along_a_valley_whose_loss_a_constant_hides():
    x = parameter(normal(300, 2), dtype=F32)
    assert minimize_each(lambda: rosenbrock(x) + 1e4, x).converged.all()
    close(x, 1, 1e-2)


@DTYPES
def test_parameters_of_very_different_sizes(dtype):
    a, b = normal(40, 8, 3, dtype=dtype), normal(40, 8, seed=1, dtype=dtype)
    units = torch.tensor([1e-3, 1, 1e3], dtype=dtype)
    x = parameter(normal(40, 3, seed=2, dtype=dtype) / units)
    report = minimize_each(lambda: residuals(a, x * units, b), x)
    assert report.converged.all()
    close(report.loss, residuals(a, (a.pinverse() @ b[..., None])[..., 0], b), 1e-3)


@DTYPES
def test_a_parameter_that_no_longer_matters_is_not_chased(dtype):
    x = parameter(normal(20, 2), dtype=dtype)
    report = minimize_each(lambda: 1 + (-x[:, 0]).exp() + (x[:, 1] - 1).square(), x)
    assert report.converged.all() and x.max() < 50
    close(report.loss, 1, torch.finfo(dtype).eps ** 0.5)


@DTYPES
@pytest.mark.parametrize("unknowns", [6, 40])
def test_bounds_that_differ_by_member_agree_with_scipy(dtype, unknowns):
    a, b = normal(12, 2 * unknowns, unknowns) + 0.5, 3 * normal(12, 2 * unknowns, seed=1)
    lower = -0.3 * normal(12, unknowns, seed=2).abs().to(dtype)
    upper = torch.linspace(0.1, 1, 12, dtype=dtype).unsqueeze(-1).expand_as(lower).clone()
    upper[0] = math.inf
    x = parameter(torch.zeros_like(lower), manifolds.Box(lower, upper))

    def losses():
        assert ((lower <= x) & (x <= upper)).all()
        return scales(12, dtype) * residuals(a.to(dtype), x, b.to(dtype))

    report = minimize_each(losses, x)
    assert report.converged.all() and report.evaluations < 50 + 3 * unknowns
    for found, *data in zip(x, a, b, lower.double(), upper.double(), strict=True):
        matrix, target, low, high = (each.cpu().numpy() for each in data)
        wanted = lsq_linear(matrix, target, (low, high), method="bvls", tol=1e-14)
        close(found, wanted.x, ACCURACY[dtype])
        sides = (found == data[3]).int() - (found == data[2]).int()
        assert sides.tolist() == wanted.active_mask.tolist()


@DTYPES
def test_a_start_a_hair_from_its_bound_and_a_minimizer_on_it(dtype):
    x = parameter([[1e-30, 2.0], [1e-9, 0.5], [1.0, 1.0]], manifolds.Box(0, math.inf), dtype)
    centres = torch.tensor([[-1.0, 2.0], [-1.0, 3.0], [0.0, 0.0]], dtype=dtype)
    report = minimize_each(lambda: 1 + (x - centres).square().sum(-1), x)
    assert report.converged.all() and report.evaluations < 12 and not x[:2, 0].any()
    close(x, centres.clamp_min(0), ACCURACY[dtype])


@DTYPES
def test_the_simplex_meets_the_conditions_of_optimality(dtype):
    a, b = normal(40, 12, 6, dtype=dtype), normal(40, 12, seed=1, dtype=dtype)
    x = parameter(torch.ones(40, 6, dtype=dtype) / 6, manifolds.Simplex())
    assert minimize_each(lambda: residuals(a, x, b), x).converged.all()
    (slopes,) = torch.autograd.grad(residuals(a, x, b).sum(), x)
    assert (x == 0).sum() > 40 and x.min() == 0
    close(x.sum(-1), 1, ACCURACY[dtype])
    close((slopes - slopes.amin(-1, keepdim=True))[x > 0], 0, ACCURACY[dtype])


def test_members_that_are_pressed_against_the_balls_wall():
    ball = geoopt.PoincareBall().double()
    targets = normal(6, 3) * torch.logspace(-1, 1, 6, dtype=F64).unsqueeze(-1)
    x = parameter(0.1 * normal(6, 3, seed=1), ball)
    with pytest.warns(rl.OptimizationWarning, match="wall"):
        report = minimize_each(lambda: (x - targets).square().sum(-1), x)
    assert torch.equal(report.converged, targets.norm(dim=-1) < 1)
    close(x, ball.projx(targets), 1e-7)


@pytest.mark.parametrize("is_least_squares", [False, True])
def test_filters_of_a_fixed_norm_are_members(is_least_squares):
    layer = torch.nn.Conv1d(2, 4, 3).double()
    x = rl.nn.constrain(layer, "weight", geoopt.Sphere(), dim=(1, 2), scale=3).weight
    targets = normal(4, 2, 3)
    if is_least_squares:
        rl.least_squares_each(lambda: x - targets, x)
    else:
        minimize_each(lambda: (x - targets).square().sum((1, 2)), x)
    close(x, 3 * targets / targets.norm(dim=(1, 2), keepdim=True), 1e-6)


def test_scalars_complex_entries_and_mixed_dtypes_together():
    scalar, wave = parameter(normal(6), dtype=F32), parameter(normal(6, 2, dtype=torch.complex128))
    strided = torch.nn.Parameter(normal(3, 6).T)
    target = normal(6, 2, seed=1, dtype=torch.complex128)

    def losses():
        fit = (wave.conj() - target).abs().square().sum(-1) + (strided - 2).square().sum(-1)
        return fit + (scalar - wave[:, 0].real).square()

    assert minimize_each(losses, [scalar, wave, strided]).converged.all()
    close(wave, target.conj(), 1e-5)
    close(scalar, target[:, 0].real, 1e-5)
    close(strided, 2, 1e-5)


def test_maximize_finds_the_leading_eigenvalues():
    matrices = normal(20, 4, 4) + normal(20, 4, 4).mT
    x = parameter(torch.full((20, 4), 0.5, dtype=F64), geoopt.Sphere())
    report = minimize_each(lambda: torch.einsum("ni,nij,nj->n", x, matrices, x), x, maximize=True)
    close(report.loss, torch.linalg.eigvalsh(matrices)[:, -1], 1e-12)


@DTYPES
def test_a_box_that_is_narrower_than_any_probe(dtype):
    a, b = normal(30, 8, 3, dtype=dtype), normal(30, 8, seed=1, dtype=dtype)
    narrow = parameter(torch.zeros(30, 3), manifolds.Box(0, 1e-8), dtype)
    wide = parameter(torch.zeros(30, 3), manifolds.Box(0, 1), dtype)
    assert minimize_each(lambda: residuals(a, 1e8 * narrow, b), narrow).converged.all()
    minimize_each(lambda: residuals(a, wide, b), wide)
    close(1e8 * narrow, wide, ACCURACY[dtype])
