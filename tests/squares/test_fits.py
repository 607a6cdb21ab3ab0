"""The minimum and its error bars, against SciPy and closed forms."""

import math
import pickle

import geoopt
import numpy as np
import pytest
import scipy.optimize
import torch
import zoo
from curves import START, TRUTH, agree, decay, decay_by_scipy, dense_covariance, measurements
from helpers import F32, F64, close, normal, parameter, unit

import torch_riemls as rl
from torch_riemls import manifolds


@pytest.mark.parametrize("absolute", [False, True])
def test_a_curve_has_the_fit_and_the_covariance_of_scipy(either_model, absolute):
    (t, y), p = measurements(), parameter(START)
    fit = rl.least_squares(lambda: decay(p, t) - y, [p])
    wanted, covariance = decay_by_scipy(t, y, absolute_sigma=absolute)
    assert fit.converged and isinstance(fit, rl.Report) and p.grad is None
    assert fit.loss == pytest.approx((decay(p, t) - y).square().sum().item() / 2, rel=1e-12)
    agree(p, wanted, 1e-8)
    agree(fit.covariance(absolute=absolute), covariance)
    agree(fit.standard_errors(absolute=absolute)[0], covariance.diagonal().sqrt())


@pytest.mark.parametrize(
    ("dtype", "power", "size"), [(F64, 40, 1e-30), (F32, 5, 1e-25), (F32, 5, 1e22)]
)
def test_units_do_not_matter(either_model, dtype, power, size):
    (t, y), units = measurements(), 10.0 ** torch.tensor([power, -power, 0], dtype=F64)
    wanted, covariance = decay_by_scipy(t, y)
    p, (t, y) = parameter(torch.tensor(START) * units, dtype=dtype), (t.to(dtype), y.to(dtype))
    fit = rl.least_squares(lambda: size * (decay(p / units.to(dtype), t) - y), [p])
    agree(p / units, wanted, 1e-5)
    agree(fit.standard_errors()[0] / units, covariance.diagonal().sqrt(), 1e-4)


@pytest.mark.parametrize("robust", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses_are_those_of_scipy(either_model, robust):
    (t, y), p = measurements(), parameter([4.0, 1.0, 0.5])
    y[5::7] += 3
    options = {"loss": robust, "f_scale": 0.1}
    wanted, covariance = decay_by_scipy(t, y, start=p.tolist(), **options)
    cost = scipy.optimize.least_squares(
        lambda p: decay(p, t.cpu().numpy(), np.exp) - y.cpu().numpy(), wanted.tolist(), **options
    ).cost
    fit = rl.least_squares(lambda: decay(p, t) - y, [p], robust=robust, scale=0.1)
    assert fit.converged and fit.loss == pytest.approx(cost, rel=1e-10)
    agree(p, wanted)
    agree(fit.covariance(), covariance, 1e-5)


def powell(x):
    return [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2]


def freudenstein(x):
    return [x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + (x[1] ** 2 + x[1] - 14) * x[1]]


def jennrich(x):
    return [2 + 2 * i - (i * x).exp().sum() for i in range(1, 11)]


HARD = {
    "rosenbrock": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], 0),
    "badly scaled": (lambda x: [1e4 * x.prod() - 1, (-x).exp().sum() - 1.0001], [0, 1], 0),
    "brown": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], 0),
    "singular": (powell, [3, -1, 0, 1], 0),
    "freudenstein": (freudenstein, [0.5, -2], 48.9842),
    "jennrich": (jennrich, [0.3, 0.4], 124.362),
    "no root": (lambda x: [x[0] ** 2 + 1, x[1] - 5], [3, 0], 1),
    "far": (lambda x: [x[0].exp() - 1], [60], 0),
    "wide": (lambda x: [x.prod() - 8], [1, 2, 3], 0),
}


@pytest.mark.parametrize(("residuals", "start", "loss"), HARD.values(), ids=HARD)
def test_hard_problems_reach_their_published_minimum(residuals, start, loss):
    """Most are from Moré, Garbow and Hillstrom, Testing unconstrained optimization software."""
    x = parameter([float(each) for each in start])
    fit = rl.least_squares(lambda: torch.stack(residuals(x)), [x])
    assert fit.converged and 2 * fit.loss == pytest.approx(loss, rel=1e-5, abs=1e-28)


def test_an_ill_conditioned_polynomial_keeps_its_digits():
    t, p = torch.linspace(0, 1000, 60, dtype=F64), parameter(torch.zeros(12, dtype=F64))
    powers, y = torch.linalg.vander(t, N=12), (t / 200).sin() + 0.01 * normal(60)
    fit = rl.least_squares(lambda: powers @ p - y, [p])
    wanted, covariance = np.polyfit(t.cpu().numpy(), y.cpu().numpy(), 11, cov="unscaled")
    agree(p, wanted[::-1].copy(), 1e-5)
    scaled = torch.linalg.pinv(powers / powers.norm(dim=0)).norm(dim=1) / powers.norm(dim=0)
    agree(fit.standard_errors(absolute=True)[0], scaled)


@pytest.mark.parametrize("name", zoo.NAMES)
def test_every_manifold(name):
    manifold, start, target = zoo.make(name)
    x = parameter(start, manifold)
    fit = rl.least_squares(lambda: zoo.difference(name, x, target), [x])
    assert fit.converged and fit.loss < 1e-20


@pytest.mark.parametrize("name", ["CanonicalStiefel", "Lorentz", "Simplex", "ProductManifold"])
def test_errors_on_a_manifold_are_those_of_its_tangent_space(either_model, name):
    """With the residuals x − target, the covariance is the orthogonal projector on that space."""
    manifold, start, target = zoo.make(name)
    x, target = parameter(start, manifold), target + 1e-3 * normal(*start.shape)
    fit = rl.least_squares(lambda: x - target, [x])
    axes = torch.eye(x.numel(), dtype=F64).view(-1, *x.shape)
    tangents = torch.stack([manifold.proju(x.detach(), axis) for axis in axes]).flatten(1)
    projector = torch.linalg.pinv(tangents, rtol=1e-8) @ tangents
    freedom = x.numel() - projector.trace().round()
    close(projector @ (x - target).flatten(), 0, 1e-9)
    close(fit.covariance(absolute=True), projector, 1e-9)
    close(fit.covariance(), projector * 2 * fit.loss / freedom, 1e-12)


@pytest.mark.parametrize("options", [{}, {"blocks": 2}, {"dim": (1, 2), "scale": 3.0}])
def test_a_constrained_layer(either_model, options):
    manifold = geoopt.Sphere() if "dim" in options else geoopt.Stiefel()
    layer, teacher = (torch.nn.Conv1d(3, 4, 2).double() for _ in range(2))
    for each in (layer, teacher):
        rl.nn.constrain(each, "weight", manifold, **options)
    inputs = normal(10, 3, 5)
    targets = teacher(inputs).detach()
    assert rl.least_squares(lambda: layer(inputs) - targets, layer.named_parameters()).converged
    close(layer.weight, teacher.weight, 1e-10)


def test_a_product_whose_factors_differ_in_their_units():
    manifold = geoopt.ProductManifold(
        (geoopt.Sphere(), 3), (geoopt.Euclidean(), 2), (manifolds.Simplex(), 3)
    )
    x = parameter([1.0, 0, 0, 0, 0, 0.2, 0.3, 0.5], manifold)
    units = torch.tensor([1, 1, 1, 1e12, 1e-12, 1, 1, 1], dtype=F64)
    target = torch.tensor([0, 3, 4, 1, 2, 0.8, 0.4, -0.5], dtype=F64)
    assert rl.least_squares(lambda: x / units - target, [x]).converged
    close(x / units, [0, 0.6, 0.8, 1, 2, 0.7, 0.3, 0], 1e-7)


def test_complex_parameters_and_residuals():
    matrix, y = (normal(20, n, seed=n, dtype=torch.complex128) for n in (3, 1))
    z = parameter(torch.zeros(3, 1, dtype=torch.complex128))
    fit = rl.least_squares(lambda: matrix @ z - y, {"z": z})
    close(z, torch.linalg.pinv(matrix) @ y, 1e-12)
    variances = (matrix.mH @ matrix).inverse().diagonal().real * 2 * fit.loss / (40 - 6)
    close(fit.standard_errors()["z"][:, 0], variances.sqrt() * (1 + 1j), 1e-12)
    assert fit.covariance().shape == (6, 6) and "z[2, 0].imag" in str(fit)


def test_float32_parameters_with_float64_data():
    (t, y), p = measurements(), parameter(START, dtype=F32)
    fit = rl.least_squares(lambda: decay(p, t) - y, [p])
    wanted, covariance = decay_by_scipy(t, y)
    assert fit.converged and fit.standard_errors()[0].dtype is F32
    agree(p, wanted, 1e-5)
    agree(fit.standard_errors()[0], covariance.diagonal().sqrt(), 1e-4)


class TestBounds:
    @pytest.mark.parametrize("dtype", [F64, F32])
    def test_many_are_active(self, either_model, dtype):
        matrix, y = normal(40, 25) + normal(40, 1, seed=2), 3 * normal(40, seed=1)
        arrays = matrix.cpu().numpy(), y.cpu().numpy()
        wanted = torch.tensor(scipy.optimize.lsq_linear(*arrays, (0, 0.6), "bvls").x)
        x = parameter(torch.full((25,), 0.3), manifolds.Box(0, 0.6), dtype)
        assert rl.least_squares(lambda: matrix.to(dtype) @ x - y.to(dtype), [x]).converged
        close(x, wanted, 1e-7 if dtype is F64 else 1e-3)
        assert torch.equal(x == 0, wanted < 1e-12)

    def test_weights_on_a_simplex(self, either_model):
        matrix, y = normal(30, 12), normal(30, seed=1)
        x = parameter(torch.full((12,), 1 / 12, dtype=F64), manifolds.Simplex())
        assert rl.least_squares(lambda: matrix @ x - y, [x]).converged
        gradient = matrix.T @ (matrix @ x - y)
        close(gradient[x > 0], gradient.min(), 1e-6)
        assert (x == 0).sum() > 2 and abs(x.sum() - 1) < 1e-14

    @pytest.mark.parametrize("lower", [0.9, -math.inf], ids=["fixed", "pressed"])
    def test_an_entry_on_its_bound_counts_as_known(self, lower):
        (t, y), upper = measurements(), torch.tensor([9, 0.9, 9], dtype=F64)
        p = parameter(
            [2.0, 0.9, 0.0], manifolds.Box(torch.tensor([0, lower, -9], dtype=F64), upper)
        )
        fit = rl.least_squares(lambda: decay(p, t) - y, {"p": p})
        wanted = dense_covariance(lambda q: decay([q[0], 0.9, q[1]], t) - y, p[::2])
        agree(fit.covariance()[::2, ::2], wanted)
        assert p[1] == 0.9 and not fit.covariance()[1].any() and "on its bound" in str(fit)

    def test_an_infinite_slope_on_the_bound(self):
        x = parameter([0.0, 1.0], manifolds.Box(0, math.inf))

        def residuals():
            assert x.min() >= 0
            return x.sqrt() - torch.tensor([2.0, -1.0])

        assert rl.least_squares(residuals, [x]).converged
        close(x, [4, 0], 1e-7)


class TestUndefinedErrors:
    @pytest.mark.parametrize("dtype", [F64, F32])
    @pytest.mark.parametrize("combine", [torch.mul, torch.add])
    def test_a_redundancy_is_named_and_harms_no_other_error(self, either_model, combine, dtype):
        t, y = measurements()
        wanted, covariance = decay_by_scipy(t, y)
        p = {name: parameter(1.0, dtype=dtype) for name in ("a", "b", "rate", "floor")}
        t, y = t.to(dtype), y.to(dtype)
        fit = rl.least_squares(
            lambda: decay([combine(p["a"], p["b"]), p["rate"], p["floor"]], t) - y, p
        )
        assert fit.converged and p["a"].abs() < 10
        agree(p["rate"], wanted[1], 1e-4)
        with pytest.raises(ValueError, match="not determine Parameter 'a'; Parameter 'b': "):
            fit.standard_errors()
        if either_model == "iterative":
            return
        assert f"{wanted[1]:.3f} ± {covariance[1, 1].sqrt():.3f}" in str(fit) and "± ?" in str(fit)

    def test_an_unused_entry_is_named_and_stays(self, either_model):
        (t, y), p, unused = measurements(), parameter([*START, 7.0]), parameter(0.0)
        fit = rl.least_squares(lambda: decay(p, t) - y, [p, unused])
        assert fit.converged and p[3] == 7 and unused == 0
        with pytest.raises(ValueError, match=r"Parameter 0 at \[3\]; Parameter 1: "):
            fit.covariance()

    def test_without_a_degree_of_freedom_only_absolute_errors_exist(self):
        (t, y), p = measurements(3), parameter(START)
        fit = rl.least_squares(lambda: decay(p, t) - y, [p])
        jacobian = torch.autograd.functional.jacobian(lambda p: decay(p, t), p.detach())
        agree(fit.covariance(absolute=True), (jacobian.T @ jacobian).inverse())
        with pytest.raises(ValueError, match="no more residuals than parameters.*absolute=True"):
            fit.covariance()

    def test_a_fit_that_was_stopped_early_has_none(self):
        (t, y), p = measurements(), parameter(START)
        fit = rl.least_squares(lambda: decay(p, t) - y, [p], stop=rl.LossBelow(5))
        assert fit.converged and "LossBelow" in fit.message
        with pytest.raises(ValueError, match="not reached a minimum"):
            fit.standard_errors()

    def test_float32_refuses_what_it_cannot_resolve(self):
        t, p = torch.linspace(1000, 1001, 30), parameter(torch.zeros(3))
        fit = rl.least_squares(lambda: p[0] + p[1] * t + p[2] * t * t - (t - 1000).sin(), [p])
        with pytest.raises(ValueError, match="float64"):
            fit.standard_errors()


def test_exact_data_give_errors_of_zero():
    (t, y), p = measurements(noise=0), parameter(START)
    fit = rl.least_squares(lambda: decay(p, t) - y, [p])
    agree(p, TRUTH, 1e-14)
    assert fit.converged and fit.standard_errors()[0].max() < 1e-14 and "params[0][2]" in str(fit)


def test_names_frozen_parameters_and_the_table():
    t, y = measurements()
    p = {"height": parameter(2e-9), "frozen": parameter([1.0, 2.0]), "rest": parameter(START[1:])}
    p["frozen"].requires_grad_(False)
    fit = rl.least_squares(lambda: decay([1e9 * p["height"], *p["rest"]], t) - y, p)
    wanted, covariance = decay_by_scipy(t, y)
    errors, sigmas = fit.standard_errors(), covariance.diagonal().sqrt()
    assert list(errors) == list(p) and errors["height"].shape == () and not errors["frozen"].any()
    agree(fit.covariance()[3:, 3:], covariance[1:, 1:])
    lines = [" ".join(line.split()) for line in str(fit).splitlines()]
    assert lines[1:5] == [
        f"height {wanted[0]:.3f}e-09 ± {1e-9 * sigmas[0]:.1e}",
        *(f"rest[{i - 1}] {wanted[i]:.3f} ± {sigmas[i]:.3f}" for i in (1, 2)),
        f"reduced χ² {2 * fit.loss / 37:.4g}, with 37 degrees of freedom",
    ]
    assert lines[-1] == f"{covariance[1, 2] / sigmas[1:].prod():+.3f} rest[0], rest[1]"


def test_the_errors_outlive_the_data_and_the_parameters(either_model):
    (t, y), p = measurements(), parameter(START)
    wanted, fit = decay_by_scipy(t, y)[1], rl.least_squares(lambda: decay(p, t) - y, [p])
    y += 1
    p.data.fill_(3)
    if either_model == "iterative":
        with pytest.raises(ValueError, match="before its data change"):
            fit.covariance()
        y -= 1
    else:
        fit = pickle.loads(pickle.dumps(fit))
    agree(fit.covariance(), wanted)
    assert (p == 3).all()


@pytest.mark.cpu_only
def test_a_large_problem_forms_no_matrix():
    """A dense Jacobian would take 0.6 GB."""
    y, x = unit(2000, 3), parameter(unit(2000, 3, seed=1), geoopt.Sphere())
    fit = rl.least_squares(lambda: torch.cat([x - y, (x - y).diff(dim=0) / 4]), [x])
    assert fit.converged and "evaluations" in str(fit)
    close(x, y, 1e-12)
    with pytest.raises(ValueError, match="6,000 entries .* too many"):
        fit.standard_errors()
