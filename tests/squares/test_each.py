"""Many fits at once: each has the result that it would have alone."""

import math

import geoopt
import pytest
import torch
import zoo
from curves import START, agree, decay, decay_by_scipy, measurements
from helpers import F32, F64, close, normal, parameter, unit
from torch.overrides import TorchFunctionMode

import torch_riemls as rl


def batch(count=5, manifold=None, dtype=F64):
    times, values = zip(*(measurements(seed=seed) for seed in range(count)), strict=True)
    p = parameter([START] * count, manifold, dtype)
    return times[0].to(dtype), torch.stack(values).to(dtype), p


def curves(p, t):
    return decay(p.T[..., None], t)


@pytest.mark.parametrize("robust", [None, "soft_l1"])
def test_each_has_the_fit_and_the_errors_of_scipy(either_model, robust):
    t, y, p = batch(3)
    y *= y.new_tensor([[1], [30], [0.1]])
    fits = rl.least_squares_each(lambda: curves(p, t) - y, {"p": p}, robust=robust)
    assert fits.converged.all() and isinstance(fits, rl.each.EachReport)
    for i, row in enumerate(y):
        wanted, covariance = decay_by_scipy(t, row, start=p[i].tolist(), loss=robust or "linear")
        agree(p[i], wanted)
        agree(fits.covariance()[i], covariance)
        agree(fits.standard_errors()["p"][i], covariance.diagonal().sqrt())


@pytest.mark.parametrize("manifold", [None, rl.manifolds.Box(-1, 9)])
def test_members_that_fail_harm_no_other(either_model, manifold):
    t, y, sound = batch(6, manifold)
    wanted = rl.least_squares_each(lambda: curves(sound, t) - y, [sound]).standard_errors()[0]
    p, weights = batch(6, manifold)[2], torch.ones_like(y)
    y[0, 3], weights[1] = math.nan, 0
    signs = y.new_tensor([1, 1, -1, 1, 1, 1])[:, None]  # of the gradient

    def residuals():
        return weights * (curves(p.detach() + signs * (p - p.detach()), t) - y)

    with pytest.warns(rl.OptimizationWarning, match="2 of 6 problems"):
        fits = rl.least_squares_each(residuals, [p])
    assert fits.status == ["non_finite", "converged", "step_too_small", *3 * ["converged"]]
    errors = fits.standard_errors()[0]
    assert p[:2].tolist() == [START] * 2 and p.isfinite().all() and errors[:3].isnan().all()
    agree(p[3:], sound[3:], 1e-8)
    agree(errors[3:], wanted[3:], 1e-8)
    if either_model == "dense":
        assert "2 are not at a minimum" in str(fits) and "1 do not determine" in str(fits)


def test_an_entry_with_a_small_part_in_an_unresolved_direction_has_no_error():
    """That part is 3e-4, but the direction is so weak that it makes most of the entry's error."""
    a, b, c, d, y = normal(5, 1, 40, dtype=F32)
    matrix, p = torch.stack([a, a + 3e-4 * b + 3e-6 * c, b, d], -1), parameter(torch.zeros(1, 4))
    fits = rl.least_squares_each(lambda: (matrix * p[:, None]).sum(-1) - y, p)
    errors = fits.standard_errors(absolute=True)[0][0]
    assert errors[:3].isnan().all()
    agree(errors[3], torch.linalg.pinv(matrix[0].double())[3].norm(), 0.05)


def test_a_member_whose_trials_raise():
    x, targets = parameter([10.0, 10.0, 10.0]), torch.tensor([2.0, -6.0, 1.0], dtype=F64)

    def residuals():
        assert x.min() > 5
        return (x - 5).log() - targets

    with pytest.warns(rl.OptimizationWarning, match="raised AssertionError"):
        assert rl.least_squares_each(residuals, x).converged.all()
    close(x, 5 + targets.exp(), 1e-12)


@pytest.mark.parametrize(
    "name", ["Rotations", "SymmetricPositiveDefinite", "ComplexSphere", "ProductManifold"]
)
def test_members_on_manifolds(name):
    manifold, start, target = zoo.make(name)
    x = parameter(start, manifold)
    assert rl.least_squares_each(lambda: x - target, [x]).converged.all()
    close(x, target, 1e-10)


def test_a_step_that_leaves_a_custom_manifold_stops_no_other_member():
    class Positive(geoopt.Euclidean):
        def _check_point_on_manifold(self, x, **tolerances):
            return bool((x > 0).all()), "is not positive"

    x, targets = parameter([[1.0], [1.0]], Positive(ndim=1)), torch.tensor([[-1.0], [1e6]])
    with pytest.warns(rl.OptimizationWarning, match="1 of 2"):
        fits = rl.least_squares_each(lambda: x - targets, [x])
    assert fits.converged.tolist() == [False, True] and x[0] > 0 and x[1] == 1e6


def test_members_that_depend_on_each_other_are_refused(either_model):
    t, y, p = batch()
    with pytest.raises(ValueError, match="not independent"):
        rl.least_squares_each(lambda: curves(p + p.mean(0), t) - y, [p])
    assert p.tolist() == [START] * 5


def test_residuals_without_the_members_axis_are_refused():
    t, y, p = batch()
    with pytest.raises(ValueError, match="first axis counts the 5"):
        rl.least_squares_each(lambda: (curves(p, t) - y).T, [p])


def test_a_callback_ends_some_members(capsys):
    t, y, p = batch()

    def callback(report):
        close(report.loss, (curves(p, t) - y).square().sum(1) / 2, 1e-10)
        return torch.arange(5) < 2

    fits = rl.least_squares_each(lambda: curves(p, t) - y, [p], callback=callback, progress=True)
    assert fits.status == 2 * ["stopped"] + 3 * ["converged"] and "/5" in capsys.readouterr().err


@pytest.mark.cpu_only
def test_tensors_are_made_on_the_parameters_device_and_in_their_dtype(either_model):
    class Watching(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if isinstance(result := func(*args, **(kwargs or {})), torch.Tensor):
                kinds.update({result.dtype, result.device.type})
            return result

    (t, y, p), kinds = batch(3, rl.manifolds.Box(-1, 4), F32), set()
    axis = parameter([[1.0, 0, 0]] * 3, geoopt.Sphere(), F32)
    target = unit(3, 3).float()
    with torch.device("meta"), Watching():
        fits = rl.least_squares_each(
            lambda: torch.cat([curves(p, t) - y, axis - target], 1), [p, axis], robust="huber"
        )
        errors = fits.standard_errors()
    assert fits.converged.all() and errors[0].isfinite().all() and kinds.isdisjoint({F64, "meta"})
