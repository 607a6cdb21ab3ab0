"""`converged` means that calling again gains nothing."""

import copy
import math

import geoopt
import pytest
import scipy.optimize
import torch
from badly_scaled import CURVES, Fit
from helpers import (
    F32,
    F64,
    Closure,
    close,
    covering,
    normal,
    parameter,
    rosenbrock,
    same,
    saved_memory,
    solve,
    unit,
)

import torch_riemls as rl
from torch_riemls.solve import confirmation
from torch_riemls.space import scales

LBFGS, DENSE = rl.RiemannianLBFGS, rl.RiemannianQuasiNewton
pytestmark = pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")


def fitted(method, fit, b, max_eval=300):
    """Whether it says that it has converged, and the loss; for each row of a batch."""
    if method == "each":
        report = rl.minimize_each(lambda: fit(b), [b], max_eval=max_eval)
    else:
        report = solve(method, lambda b: fit(b).sum(), b, max_eval=max_eval)
    return torch.as_tensor(report.converged).view(-1), fit(b).detach()


@covering(times=1, name=CURVES, method=[LBFGS, DENSE, "each"])
def test_a_second_call_gains_nothing(method, name):
    fit, claims = Fit(name), 0
    for start in [fit.starts(12)] if method == "each" else fit.starts(3).split(1):
        b = parameter(start)
        has_converged, first = fitted(method, fit, b)
        second = fitted(method, fit, b, max_eval=80)[1]
        assert (second > (1 - 1e-6) * first)[has_converged].all()
        claims += has_converged.sum()
    assert claims


@covering(
    name=["decay", "kinetics", "cubic", "growth"], method=[LBFGS, DENSE, rl.RiemannianCG, "each"]
)
def test_the_fit_is_that_of_levenberg_and_marquardt(method, name):
    fit = Fit(name)
    factors = scipy.optimize.least_squares(
        lambda factors: fit.residuals(fit.truth * fit.truth.new_tensor(factors)).cpu().numpy(),
        [1.0] * len(fit.truth),
        method="lm",
    )
    has_converged, loss = fitted(method, fit, parameter(1.3 * fit.truth[None]), max_eval=600)
    may_be_slow = method is rl.RiemannianCG
    assert has_converged or may_be_slow
    assert not has_converged or loss.item() == pytest.approx(2 * factors.cost, rel=1e-6)


@pytest.mark.parametrize("method", [LBFGS, DENSE, "each"])
def test_a_fall_from_a_cliff_is_not_a_minimum_of_zero(method):
    def cliff(b):
        return (200 * b[:, 0]).exp() + (b[:, 0] + 1) ** 2 + 1e-3 * (b[:, 1] - 3) ** 2 + 1

    b = parameter([[0.7, 0.0]])
    assert cliff(b) > 1e60
    assert fitted(method, cliff, b, max_eval=1000)[0]
    close(b, [[-1, 3]], 1e-5)


@pytest.mark.parametrize(("dtype", "rate"), [(F64, 40.0), (F32, 60.0)])
@pytest.mark.parametrize("method", [LBFGS, DENSE, "each"])
def test_a_plateau_is_left(method, dtype, rate):
    """The curve has saturated before the first input, and its height is already the best one."""
    fit = Fit("saturation", dtype)
    b = parameter([[fit.data.mean(), rate]], dtype=dtype)
    has_converged, loss = fitted(method, fit, b)
    assert has_converged and loss <= fit(fit.truth)


@pytest.mark.parametrize(
    ("name", "dtype", "start"),
    [
        ("ageing", F32, [2.24321, 5.91102e-23, -0.173371]),  # the inverse Hessian underflows
        ("ageing", F32, [4.09581, 3.46153e-9, -0.122874]),
        ("power", F64, [2.73027e-7, 10.7223]),  # the loss falls by ninety orders of magnitude
        ("power", F32, [5.75301e-7, 4.0262]),
        ("hill", F32, [241.587, 2.13516e-8, 3.02018]),  # a probe leads off a plateau
        ("gompertz", F64, [2.84471e5, 34.2477, 1.48653e-3]),  # a probe finds one flatter still
        ("two decays", F64, [20213.3, 0.017997, 60.9637, 0.001113]),  # one drifts, one is stuck
        ("two decays", F64, [12231.0, 0.0129374, 30.9492, 6.92916e-4]),
        ("ageing", F64, [6.09164, 3.70982e-9, -0.0549383]),
        ("saturation", F32, [149.52137756347656, 0.6802367568016052]),  # a probe reaches the edge
    ],
)
@pytest.mark.parametrize("method", [LBFGS, rl.RiemannianTrustRegion, "each"])
def test_no_false_claim_from_a_hard_start(method, name, dtype, start):
    fit, b = Fit(name, dtype), parameter([start], dtype=dtype)
    has_converged, first = fitted(method, fit, b, max_eval=600)
    assert not has_converged or fitted(method, fit, b, max_eval=200)[1] > 0.999 * first


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("gompertz", [353267.75, 2.503079414367676, 7.653959910385311e-4]),
        ("peak", [2.2049219608306885, 4.152264595031738, 0.23608116805553436, 0.7214978337287903]),
    ],
)
def test_a_scale_or_a_pair_whose_reciprocal_overflows_in_float32(name, start):
    fit, b = Fit(name, F32), parameter([start], dtype=F32)
    first = fit(b).detach()
    has_converged, loss = fitted(LBFGS, fit, b, max_eval=1500)
    assert has_converged and loss < first


@pytest.mark.parametrize("method", [LBFGS, DENSE, rl.RiemannianCG, "each"])
def test_a_second_call_tries_only_points_that_the_first_has_tried(method):
    fit, calls = Fit("kinetics"), []
    b = parameter(1.3 * fit.truth[None])

    def recorded(b):
        calls[-1].add(tuple(b.flatten().tolist()))
        return fit(b)

    for _ in range(2):
        calls.append(set())
        assert fitted(method, recorded, b, max_eval=1500)[0]
    assert len(calls[1]) > 3 and calls[1] < calls[0]


def test_a_parameter_that_runs_off_is_confirmed_cheaply(monkeypatch):
    def evaluations():
        x = parameter([[0.5, 3.0, 1.0]])

        def loss(x):
            return (x[:, :2] - 1).cosh().sum(1) + x[:, 2] ** -2

        report = solve(LBFGS, loss, x)
        assert report.converged and x[0, 2] > 1e3
        return report.evaluations

    confirmed, measure = evaluations(), scales.measure
    trusting = {"leaves_no_doubt": torch.tensor([True])}
    monkeypatch.setattr(scales, "measure", lambda *values: measure(*values)._replace(**trusting))
    assert confirmed <= 1.1 * evaluations()


def well_scaled_problems(dtype):
    a, noise = normal(60, 12, dtype=dtype), normal(60, seed=1, dtype=dtype)
    start = normal(12, seed=2, dtype=dtype)
    for targets in (noise, a.sum(1) + 1e-4 * noise, a[:, 0] + 1e-4 * noise):
        yield lambda x, targets=targets: (a @ x - targets).square().mean(), parameter(start)
    yield lambda x: (noise.sign() * (a @ x)).sigmoid().log().mean().neg(), parameter(0 * start)
    yield rosenbrock, parameter(start[:5] / 2)
    yield lambda x: (a @ x).square().sum(), parameter(unit(12), geoopt.Sphere(), dtype)
    bounded = parameter(start.abs(), rl.manifolds.Box(0, math.inf))
    yield lambda x: (a @ x - noise).square().mean(), bounded


def test_on_well_scaled_problems_it_costs_at_most_a_tenth_in_all(monkeypatch):
    def evaluations():
        reports = [
            solve(method, *problem)
            for method in (LBFGS, DENSE)
            for dtype in (F64, F32)
            for problem in well_scaled_problems(dtype)
        ]
        assert all(report.converged for report in reports)
        return sum(report.evaluations for report in reports)

    confirmed = evaluations()
    monkeypatch.setattr(confirmation, "restart_if_in_doubt", lambda run, reason: reason)
    assert 1 < confirmed / evaluations() <= 1.1


def test_a_checkpoint_from_within_a_restart_resumes_bit_identically():
    fit = Fit("decay")
    b = parameter(1.3 * fit.truth)
    optimizer, rescaled_steps = LBFGS([b], max_iter=3), 0
    while not optimizer.report.converged:
        twin = parameter(b)
        resumed = LBFGS([twin], max_iter=3)
        resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        optimizer.step(Closure(fit, b))
        resumed.step(Closure(fit, twin))
        assert same([twin], [b])
        rescaled_steps += saved_memory(optimizer)["phase"]["rescaling"] is not None
        assert optimizer.state[b]["func_evals"] < 1000
    assert rescaled_steps


@pytest.mark.parametrize("dtype", [F64, F32])
def test_a_gradient_that_is_only_the_projections_rounding(dtype):
    """By symmetry that rounding is normal to the manifold, so no step can follow it."""
    sphere = geoopt.Sphere(complement=torch.ones(4, 1, dtype=dtype))
    starts = sphere.projx(normal(60, 4, dtype=dtype))
    x = parameter(starts, sphere)
    for _ in range(2):
        report = rl.minimize_each(lambda: x[:, 0], [x])
        assert report.converged.all()
        close(report.loss, -math.sqrt(3) / 2, 1e-6)
    for start in starts[:10]:
        assert solve(LBFGS, lambda x: x[0], parameter(start, sphere)).converged
