"""The solvers of the model, on plain matrices."""

from itertools import islice

import numpy as np
import pytest
import torch
from helpers import F64, close, normal, orthonormal
from hypothesis import given
from hypothesis import strategies as st

from torch_riemls.linear.conjugate_gradients import conjugate_gradients
from torch_riemls.newton.krylov import negative_direction
from torch_riemls.newton.subproblem import minimize_in_ball

pytestmark = pytest.mark.cpu_only
NUMBERS = st.sampled_from([0.0, 1e-17, 1e-9, 1e-3, 1.0, 1e5]).flatmap(
    lambda size: st.sampled_from([size, -size, 2.5 * size])
)


@given(st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=6), st.floats(1e-6, 1e6))
def test_the_step_meets_the_conditions_for_a_global_minimum(pairs, radius):
    """(H + μI)s = −g with H + μI ⪰ 0, and μ = 0 unless s is on the boundary."""
    values, gradient = np.array(pairs).T
    step, is_inside = minimize_in_ball(values, gradient, radius)
    norm = np.linalg.norm(step)
    assert norm <= radius * (1 + 1e-10) and (is_inside or norm == pytest.approx(radius, 1e-10))
    mu = 0.0 if is_inside else -(values * step + gradient) @ step / norm**2
    size = np.abs(values).max() + np.linalg.norm(gradient) / radius
    assert mu >= max(0, -values.min()) - 1e-10 * size
    assert np.abs((values + mu) * step + gradient).max() <= 1e-10 * size * radius


@pytest.mark.parametrize("part", [0.0, 1e-30, 1e-13])
def test_the_hard_case(part):
    step, is_inside = minimize_in_ball(np.array([-2.0, 1.0]), np.array([part, 3.0]), 2.0)
    assert not is_inside and [abs(step[0]), step[1]] == pytest.approx([3**0.5, -1])


def lowest_direction(values):
    start = normal(len(values))
    return negative_direction(lambda v: values * v, lambda u, v: float(u @ v), start, 1e-8, 1000)


@pytest.mark.parametrize("lowest", [-1.0, -1e-2, -1e-5])
def test_the_search_finds_one_negative_eigenvalue_among_thousands(lowest):
    values = torch.logspace(-3, 0, 5000, dtype=F64)
    values[1234] = lowest
    v = lowest_direction(values)
    assert v @ (values * v) / (v @ v) < lowest / 4


@pytest.mark.parametrize("zeros", [0, 7, 5000])
def test_the_search_finds_none_in_a_semidefinite_matrix(zeros):
    values = torch.logspace(-3, 0, 5000, dtype=F64)
    values[:zeros] = 0
    assert lowest_direction(values) is None


def test_conjugate_gradients_take_a_step_for_each_distinct_eigenvalue_that_is_left():
    axes, units, b = orthonormal(30, 30), normal(30, seed=1).exp(), normal(30)
    matrix = units[:, None] * (axes * (1 + torch.arange(30) % 3)) @ axes.T * units
    steps = conjugate_gradients(matrix.mv, b, torch.dot, lambda r: r / units**2)
    x = sum(step.square / step.curvature * step.direction for step in islice(steps, 3))
    close(x, torch.linalg.solve(matrix, b), 1e-10)
