"""Residual functions of every style get the right Jacobian, and failures lose nothing."""

import math

import geoopt
import numpy as np
import pytest
import torch
from curves import START, agree, by_scipy, decay, decay_by_scipy, dense_covariance, measurements
from helpers import F32, F64, close, covering, normal, parameter
from torch.utils.checkpoint import checkpoint

import torch_riemls as rl


class NumpyExp(torch.autograd.Function):
    """Autograd gives it a second derivative of zero, and no error."""

    @staticmethod
    def forward(ctx, x):
        ctx.values = np.exp(x.cpu().numpy())
        return torch.tensor(ctx.values)

    @staticmethod
    def backward(ctx, gradient):
        return torch.tensor(gradient.detach().cpu().numpy() * ctx.values)


class OnceExp(NumpyExp):
    backward = staticmethod(torch.autograd.function.once_differentiable(NumpyExp.backward))


def in_place(p, t):
    y = (t * -p[1]).exp().clone()
    y *= p[0]
    y += p[2]
    return y


def by_entries(p, t):
    y = torch.zeros_like(t)
    for i, time in enumerate(t):
        y[i] = decay(p, time)
    return y


STYLES = {
    "in place": in_place,
    "by entries": by_entries,
    "indexed": lambda p, t: decay(p[torch.arange(3).expand(len(t), 3)].T, t),
    "running sum": lambda p, t: decay(p, t).diff(prepend=t[:1]).cumsum(0),
    "in another order": lambda p, t: p[2] + (t * -1 * p[1]).exp() * p[0],
    "reversed": lambda p, t: decay(p, t.flip(0)).flip(0),
    "terms first": lambda p, t: (p[::2, None] * (-p[1] * t.new_tensor([[1], [0]]) * t).exp()).sum(
        0
    ),
    "terms last": lambda p, t: (p[::2] * (-p[1] * t.new_tensor([1, 0]) * t[:, None]).exp()).sum(1),
    "derived": lambda p, t: decay([p[0].log().exp(), p[1] ** 3 / p[1] ** 2, p[2]], t),
    "sparse": lambda p, t: (
        (torch.eye(len(t), dtype=F64).to_sparse() * p[0]).to_dense()
        @ decay([1, p[1], p[2] / p[0]], t)
    ),
    "checkpoint": lambda p, t: checkpoint(decay, p, t, use_reentrant=False),
    "numpy": lambda p, t: decay(p, t, NumpyExp.apply),
    "numpy, mixed": lambda p, t: decay(p, t.flip(0), NumpyExp.apply).flip(0),
    "once, mixed": lambda p, t: decay(p, t.flip(0), OnceExp.apply).flip(0),
    "inner Jacobian": lambda p, t: torch.func.jacrev(lambda a: a * decay(p, t))(t.new_ones(())),
    "inner gradient": lambda p, t: torch.func.grad(lambda s: (s * decay(p, t)).sum())(t),
}


@pytest.mark.parametrize("style", STYLES)
def test_one_curve_in_many_styles(style):
    (t, y), p = measurements(12), parameter(START)
    fit = rl.least_squares(lambda: STYLES[style](p, t) - y, [p])
    wanted, covariance = decay_by_scipy(t, y)
    assert fit.converged
    agree(p, wanted)
    agree(fit.covariance(), covariance)


@pytest.mark.parametrize("zero", [0.0, 1.0])
def test_mixing_that_a_factor_of_zero_hides_at_the_start(zero):
    def residuals(p):
        return p[0] * t + (p[1] - zero) * (-p[2] * t).exp().cumsum(0) - y

    t, p, y = torch.linspace(0, 4, 30, dtype=F64), parameter([1.0, zero, 1.0]), 0
    y = residuals([1, zero + 0.3, 1.5]) + 0.01 * normal(30)
    fit = rl.least_squares(lambda: residuals(p), [p])
    assert torch.autograd.grad(residuals(p).square().sum(), p)[0].abs().max() < 1e-7
    agree(fit.covariance(), dense_covariance(residuals, p))


def test_a_product_whose_first_factor_stays_zero():
    def residuals(p):
        return p[0] * p[1] * t + p[1] - y

    t, y = torch.tensor([[-1.0, 1, -1, 1], [1, 1, 3, 3]], dtype=F64)
    p = parameter([0.0, 1.0])
    fit = rl.least_squares(lambda: residuals(p), [p])
    close(fit.covariance(), dense_covariance(residuals, p), 1e-12)


def test_a_small_network_is_not_saturated():
    inputs, nn = 2 * torch.rand(100, 2, dtype=F64) - 1, torch.nn
    targets = (3 * inputs[:, :1]).sin() * (2 * inputs[:, 1:]).cos()
    model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 1))
    stop = rl.LossBelow(0.01) | rl.MaxIterations(50)
    fit = rl.least_squares(lambda: model(inputs) - targets, model.double().parameters(), stop=stop)
    assert fit.converged and max(p.abs().max() for p in model.parameters()) < 10


@pytest.mark.parametrize("dtype", [F64, F32])
def test_a_gradient_of_nan_where_the_curve_is_smooth(dtype):
    """At t = 0, autograd multiplies an infinite slope by zero."""
    t, y = measurements()
    wanted, covariance = by_scipy(
        lambda p, t: p[0] * np.exp(-((t / p[1]) ** p[2])), t, y, [5, 1, 0.5], jac="3-point"
    )
    p, t, y = parameter([5, 1, 0.5], dtype=dtype), t.to(dtype), y.to(dtype)
    fit = rl.least_squares(lambda: p[0] * (-((t / p[1]) ** p[2])).exp() - y, [p])
    agree(p, wanted, 1e-4)
    agree(fit.standard_errors()[0], covariance.diagonal().sqrt(), 1e-3)


def test_an_operation_without_a_second_derivative():
    anchors, x = normal(30, 2), parameter([[0.0, 0.0]])
    distances = (anchors - anchors.new_tensor([0.4, 1e-13])).norm(dim=1) + 0.01 * normal(30, seed=1)
    mode = "donot_use_mm_for_euclid_dist"
    fit = rl.least_squares(lambda: torch.cdist(x, anchors, compute_mode=mode)[0] - distances, [x])
    agree(fit.covariance(), dense_covariance(lambda x: (x - anchors).norm(dim=1) - distances, x))


def test_a_large_problem_without_a_second_derivative_is_refused():
    x = parameter(normal(2000))
    with pytest.raises(ValueError, match="too large .* second derivative"):
        rl.least_squares(lambda: NumpyExp.apply(x) + x - 2, [x])
    assert torch.equal(x, normal(2000))


def test_a_network_with_dropout_and_a_bias_that_has_no_effect(either_model):
    nn = torch.nn
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout(0.1), nn.Linear(3, 1))
    inputs, bias = normal(20, 2), model.double()[0].bias.detach().clone()
    with pytest.warns(rl.OptimizationWarning, match="iterations"):
        fit = rl.least_squares(
            lambda: model(inputs) - inputs[:, :1], model.parameters(), stop=rl.MaxIterations(8)
        )
    assert fit.loss < fit.history[0].loss and model[1].num_batches_tracked == 1
    close(model[0].bias, bias)


def test_an_entry_whose_gradient_a_hook_zeroes_stays(either_model):
    (t, y), p = measurements(), parameter(START)
    p.register_hook(lambda gradient: gradient * gradient.new_tensor([1, 0, 1]))
    assert rl.least_squares(lambda: decay(p, t) - y, [p]).converged and p[1] == START[1]


def test_the_users_reduced_precision_does_not_reach_the_fit():
    matrix, y, x = normal(20, 3, dtype=F32), normal(20, 1, dtype=F32), parameter(torch.zeros(3, 1))
    with torch.autocast(x.device.type), torch.no_grad():
        errors = rl.least_squares(lambda: matrix @ x - y, [x]).standard_errors(absolute=True)[0]
    close(x, torch.linalg.pinv(matrix) @ y, 1e-6)
    close(errors[:, 0], torch.linalg.pinv(matrix).norm(dim=1), 1e-6)


@pytest.mark.parametrize("fails", [None, "raises"])
def test_a_trial_that_fails_shortens_the_step(either_model, fails, recwarn):
    x, beyond = parameter([10.0, 10.0]), []

    def residuals():
        beyond.append(bool(x[0] <= 5))
        if fails and beyond[-1]:
            raise ValueError("out of range")
        return torch.stack([(x[0] - 5).log() + 6, x[1] - 11])

    fit = rl.least_squares(residuals, [x])
    assert fit.converged and any(beyond) and bool(fit.failed_trials) == bool(fails) == len(recwarn)
    close(x, [5 + math.exp(-6), 11], 1e-12)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_start_that_is_not_finite(either_model, value):
    (t, y), p = measurements(), parameter(START)
    y[3] = value
    with pytest.warns(rl.OptimizationWarning, match="NaN or infinite at the start") as caught:
        fit = rl.least_squares(lambda: decay(p, t) - y, [p], robust="arctan")
    assert fit.status == "non_finite" and p.tolist() == START and caught[0].filename == __file__
    with pytest.raises(ValueError, match="no errors.*at the start"):
        fit.standard_errors()


@covering(
    1,
    spoil=[
        lambda p: 2 * p.detach() - p,
        lambda p: p.detach() + (p - p.detach()).flip(0),
        lambda p: p + 0 * (0.6 - p[1]).sqrt().detach(),  # a wall of NaN
    ],
    dtype=[F64, F32],
)
def test_what_is_no_minimum_is_not_called_converged(either_model, spoil, dtype):
    (t, y), p = (each.to(dtype) for each in measurements()), parameter(START, dtype=dtype)
    with pytest.warns(rl.OptimizationWarning, match="did not converge"):
        fit = rl.least_squares(lambda: decay(spoil(p), t) - y, [p], stop=rl.MaxIterations(40))
    assert not fit.converged and fit.loss <= 1.0001 * (decay(START, t) - y).square().sum() / 2


@pytest.mark.parametrize("centre", [25.0, 1000.0])
def test_a_peak_far_outside_the_data_is_not_called_converged(centre):
    t, p = torch.linspace(-3, 3, 30, dtype=F64), parameter([1.0, centre, 1.0])
    with pytest.warns(rl.OptimizationWarning, match="not respond to the parameters"):
        rl.least_squares(lambda: p[0] * (-(((t - p[1]) / p[2]) ** 2)).exp() - (-3 * t * t).exp(), p)
    assert p.abs().max() < 1e4


@pytest.mark.parametrize("call", [1, 2, 5])
@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_exception_leaves_the_accepted_point(either_model, error, call):
    (t, y), p, calls = measurements(), parameter(START), []
    accepted = [p.detach().clone()]

    def residuals():
        calls.append(None)
        if len(calls) >= call:
            raise error("from the function")
        return decay(p, t) - y

    with pytest.raises(error, match="from the function"):
        rl.least_squares(residuals, [p], callback=lambda report: accepted.append(p.clone()))
    assert torch.equal(p, accepted[-1]) and torch.is_grad_enabled()


def test_the_callback_the_history_and_the_bar(either_model, capsys):
    (t, y), p, calls, seen = measurements(), parameter(START), [], []

    def callback(report):
        gradient, loss = torch.func.grad_and_value(lambda p: (decay(p, t) - y).norm() ** 2 / 2)(p)
        assert report.grad_norm == pytest.approx(gradient.norm().item())
        assert report.loss == pytest.approx(loss.item())
        seen.append(report.loss)
        return report.iterations == 3

    fit = rl.least_squares(
        lambda: calls.append(None) or decay(p, t) - y, p, callback=callback, progress=True
    )
    assert (fit.status, fit.iterations, fit.evaluations) == ("stopped", 3, len(calls))
    assert [report.loss for report in fit.history] == seen and fit.loss_change == seen[2] - seen[1]
    assert "least_squares" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("stop", "status", "field", "count"),
    [
        (rl.MaxIterations(2), "max_iterations", "iterations", 2),
        (rl.MaxEvaluations(4), "max_evaluations", "evaluations", 4),
        (rl.MaxTime(0), "max_time", "iterations", 0),
    ],
)
def test_budgets(either_model, stop, status, field, count):
    (t, y), p = measurements(), parameter(START)
    with pytest.warns(rl.OptimizationWarning, match="used up"):
        fit = rl.least_squares(lambda: decay(p, t) - y, [p], stop=stop)
    assert (fit.status, getattr(fit, field)) == (status, count)


@pytest.mark.parametrize(
    ("residuals", "options", "message"),
    [
        (lambda x: [x, x], {}, "returned list.*cat"),
        (lambda x: x.half(), {}, "float32 or float64"),
        (lambda x: x[:0], {}, "at least one"),
        (lambda x: x.detach(), {}, "depends on a trainable"),
        (lambda x: x[x > 0] + 1, {}, "same shape in every call"),
        (lambda x: x.data.clamp_(min=0) * 0 + x + 1, {}, "changes the parameters"),
        (lambda x: checkpoint(torch.sin, x, use_reentrant=True), {}, "reentrant"),
        (lambda x: x, {"robust": "hubert"}, "Did you mean 'huber'"),
        (lambda x: x, {"robust": "huber", "scale": 0}, "scale must be"),
        (lambda x: x, {"scale": 0.1}, "needs robust="),
        (lambda x: x, {"stop": 5}, "stopping rule"),
    ],
)
def test_refusals_leave_the_parameters_as_they_were(residuals, options, message):
    x = parameter([1.0, 2.0])
    with pytest.raises(ValueError, match=message):
        rl.least_squares(lambda: residuals(x), [x], **options)
    assert x.tolist() == [1, 2]


def test_residuals_that_depend_on_a_subspaces_basis_are_refused():
    x = geoopt.ManifoldParameter(torch.eye(3)[:, :2], manifold=rl.manifolds.Grassmann())
    with pytest.raises(ValueError, match="Grassmann"):
        rl.least_squares(lambda: x - torch.eye(3)[:, [1, 0]] * torch.tensor([1, -1]), [x])
