"""`Box` as a geoopt manifold: its bounds, its errors, and the checks."""

import copy
import math
import pickle

import geoopt
import numpy as np
import pytest
import torch
from helpers import F32, F64, Closure, close, normal, parameter, solve

import torch_riemls as rl
from torch_riemls.manifolds import Box
from torch_riemls.nn import constrain

LBFGS, INF = rl.RiemannianLBFGS, math.inf


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        (1, 0, "lower=1.0 and upper=0.0.*lower <= upper"),
        (torch.tensor([0.0, 3.0]), 2, r"in the entry \[1\]"),
        (math.nan, 1, "No number lies between"),
        (INF, INF, "No number lies between"),
        (torch.zeros(2), torch.ones(3), "must broadcast"),
        (None, 1, "Write -math.inf or math.inf"),
        (0, torch.ones(2) * 1j, "upper must be a real"),
        (torch.zeros(2, requires_grad=True), 1, "Detach it"),
    ],
)
def test_bad_bounds_are_refused(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        Box(lower, upper)


@pytest.mark.parametrize("shape", [(3,), (2, 2)])
def test_bounds_must_broadcast_to_the_point(shape):
    with pytest.raises(ValueError, match="do not broadcast"):
        parameter(torch.zeros(2), Box(torch.zeros(shape), 1))


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_a_start_outside_is_refused_and_kept(scale):
    start = scale * torch.tensor([0.5, 1.5], dtype=F64)
    x = parameter(start, Box(0, scale))
    with pytest.raises(ValueError, match=r"entry \[1\].*above its upper bound.*projx"):
        solve(LBFGS, lambda x: x.sum(), x)
    assert torch.equal(x, start)


def test_the_closure_sees_no_start_outside():
    x = parameter([0.1], Box(0, 0.1), F32)  # float32's 0.1 is a little above the bound
    closure = Closure(lambda x: -x.sum(), x)
    LBFGS([x]).step(closure)
    assert [point.item() <= 0.1 for (point,) in closure.points] == [True]
    x.data.fill_(2)
    with pytest.raises(ValueError, match="above its upper bound"):
        LBFGS([x]).step(closure)
    assert closure.calls == 1


def test_the_first_trial_can_reach_a_vertex():
    x, costs = parameter(torch.zeros(1000, dtype=F64), Box(-1, 1)), 2 + normal(1000).abs()
    report = solve(LBFGS, lambda x: costs @ x, x)
    assert report.converged and report.evaluations == 2 and (x == -1).all()


def test_complex_points_are_refused():
    with pytest.raises(ValueError, match="real tensors"):
        solve(LBFGS, lambda x: x.real.sum(), parameter(torch.tensor([0.5j]), Box(0, 1)))


@pytest.mark.parametrize(
    "written", [float, np.float64, lambda b: [b] * 2, lambda b: torch.tensor(b, dtype=F64)]
)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_bound_is_met_as_exactly_as_the_dtype_allows(written, dtype):
    # float32 rounds 0.1 up and −0.3 down, both to outside the box.
    x = parameter([0.0, 0.0], Box(written(-0.3), written(0.1)), dtype)
    assert solve(LBFGS, lambda x: x[0] - x[1], x).converged
    beyond = x.nextafter(2 * x).tolist()
    assert beyond[0] < -0.3 <= x[0].item() and x[1].item() <= 0.1 < beyond[1]


def test_equal_bounds_fix_a_float32_entry_at_the_nearest_number():
    x = parameter([0.1], Box(0.1, 0.1), F32)
    assert solve(LBFGS, lambda x: x.sum(), x).converged
    assert torch.equal(x, torch.tensor([0.1]))


def test_constrain_clamps_and_leaves_the_state_dict_alone():
    layer = torch.nn.Linear(3, 2)
    with torch.no_grad():
        layer.weight.copy_(torch.tensor([[-1, 0.05, 0.1], [2, 0.1, -1]]))
    layer.box = Box(torch.tensor([[0], [-2]]), 0.1)
    constrain(layer, "weight", layer.box)
    assert list(layer.state_dict()) == ["weight", "bias"]
    close(layer.weight, [[0, 0.05, 0.1], [0.1, 0.1, -1]], 1e-7)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        solve(LBFGS, lambda w: w.sum(), twin.double().weight)
        assert twin.weight.tolist() == [[0] * 3, [-2] * 3]


def test_constrain_mends_an_excess_of_mere_rounding():
    layer = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(layer.weight, 0.1)
    assert constrain(layer, "weight", Box(0, 0.1)).weight.item() <= 0.1


def test_a_bound_that_is_changed_between_steps_is_noticed():
    box = Box(torch.zeros(2), 5)
    x = parameter([1.0, 1.0], box)
    optimizer = LBFGS([x])
    for lower in (0, -3):
        box.lower.fill_(lower)
        optimizer.step(lambda: (loss := x.sum()).backward() or loss)
        assert x.tolist() == [lower] * 2


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (geoopt.optim.RiemannianSGD, {"lr": 0.1, "momentum": 0.5, "stabilize": 7}),
        (geoopt.optim.RiemannianAdam, {"lr": 0.05}),
    ],
)
def test_geoopts_optimizers_find_the_nearest_point(method, options):
    x, target = parameter(torch.full((8,), 0.5, dtype=F64), Box(0, 1)), normal(8)
    optimizer = method([x], **options)
    for _ in range(300):
        x.grad = x.detach() - target
        optimizer.step()
    close(x, target.clamp(0, 1), 1e-5)


POINTS = {
    "vertex": ([0.0, 1.0, 0.0], 0, 1),
    "beside a bound": ([1e-12, 0.5, 3.0], 0, INF),
    "fixed and narrow": ([2.0, 0.0, -5.0], [2, 0, -INF], [2, 1e-3, INF]),
}


@pytest.mark.parametrize("name", POINTS)
@pytest.mark.parametrize("dtype", [F32, F64])
class TestChecksOnTheBoundary:
    def test_check_manifold(self, name, dtype):
        class Hasty(Box):
            def retr(self, x, u):
                return self.projx(x + 2 * u)

        class Leaky(Box):
            def retr(self, x, u):
                return x + u

        start, *bounds = POINTS[name]
        x = torch.tensor(start, dtype=dtype)
        assert rl.check_manifold(Box(*bounds), x).ok
        assert not rl.check_manifold(Hasty(*bounds), x).ok
        assert not all(rl.check_manifold(Leaky(*bounds), x, seed=seed) for seed in range(3))

    def test_check_gradient(self, name, dtype):
        start, *bounds = POINTS[name]
        x = parameter(start, Box(*bounds), dtype)

        def loss(x):
            assert torch.equal(x.manifold.projx(x), x)
            return (x / 2 + 1).exp().sum()

        assert rl.check_gradient(lambda: loss(x), [x]).ok
        assert not rl.check_gradient(lambda: loss(x) + 3 * (x[2] - x[2].detach()), [x]).ok


def test_check_gradient_sees_a_gradient_that_is_wrong_only_on_the_bound():
    x = parameter([0.0, 1.0], Box(0, INF))
    assert not rl.check_gradient(lambda: x.abs().sum(), [x]).ok


def test_a_box_of_one_point_passes_check_manifold():
    assert rl.check_manifold(Box(1, 1), torch.ones(3)).ok
