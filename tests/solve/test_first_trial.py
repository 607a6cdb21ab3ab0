"""How far the first trial of a search moves the point."""

import math

import geoopt
import pytest
import torch
from helpers import F64, Closure, close, parameter

import torch_riemls as rl

AXES = torch.eye(6, dtype=F64)
# Three unit vectors along the first axes. `pull` draws each toward one of the other axes.
UNIT_VECTORS = [
    pytest.param(geoopt.Sphere(), lambda x: x, id="sphere"),
    pytest.param(geoopt.EuclideanStiefel(), lambda x: x.T, id="stiefel"),
    pytest.param(geoopt.CanonicalStiefel(), lambda x: x.T, id="canonical"),
]


def pull(rows):
    return -(rows * AXES[3:]).sum()


def degrees_between(rows, others):
    return (rows * others).sum(-1).acos().rad2deg()


@pytest.mark.parametrize("method", [rl.RiemannianLBFGS, rl.RiemannianCG, rl.RiemannianGD])
@pytest.mark.parametrize(("manifold", "rows"), UNIT_VECTORS)
def test_the_very_first_trial_turns_each_unit_vector_by_45_degrees(method, manifold, rows):
    x = parameter(rows(AXES[:3]), manifold)
    closure = Closure(lambda x: 7 * pull(rows(x)), x)
    method([x], max_iter=1).step(closure)
    close(degrees_between(rows(closure.points[1][0]), AXES[:3]), 45)


def test_beside_a_plain_parameter_the_very_first_trial_has_length_1():
    x, bias = parameter(AXES[:3], geoopt.Sphere()), parameter([0.0])
    closure = Closure(lambda x, bias: pull(x) + bias.sum(), x, bias)
    rl.RiemannianLBFGS([x, bias], max_iter=1).step(closure)
    close(closure.points[1][1], -0.5)  # four entries of the gradient are 1
    close(degrees_between(closure.points[1][0], AXES[:3]), math.degrees(math.atan(0.5)))


@pytest.mark.parametrize("method", [rl.RiemannianLBFGS, rl.RiemannianQuasiNewton])
@pytest.mark.parametrize(("manifold", "rows"), UNIT_VECTORS)
def test_a_quasi_newton_trial_turns_by_45_degrees_at_most(method, manifold, rows):
    """At 6° from the start the loss hardly curves, so the model's minimum is far away."""
    x = parameter(rows(AXES[:3]), manifold)
    optimizer = method([x], max_iter=1, line_search=rl.Constant(0.1))
    optimizer.step(Closure(lambda x: pull(rows(x)), x))
    optimizer.line_search = rl.StrongWolfe()
    before, closure = rows(x.detach().clone()), Closure(lambda x: pull(rows(x)), x)
    optimizer.step(closure)
    close(degrees_between(rows(closure.points[1][0]), before), 45)
