"""The model and the search, each against a plain statement of what it should do."""

import pytest
import torch
from helpers import F64, close, normal, parameter

from torch_riemls.each import minimize_each
from torch_riemls.each.model import Model
from torch_riemls.each.search import Sample, Search, _minimizer_between
from torch_riemls.each.space import BatchSpace, Part


def space_of(count, *sizes):
    return BatchSpace([Part(parameter(normal(count, size)), "x") for size in sizes], F64)


def plain_inverse_hessian(pairs, size):
    """Nocedal and Wright, equations 6.17 and 7.20."""
    h = identity = torch.eye(size, dtype=F64)
    if pairs:
        s, y = pairs[-1]
        h = identity * (s @ y) / (y @ y)
    for s, y in pairs:
        v = identity - y.outer(s) / (s @ y)
        h = v.T @ h @ v + s.outer(s) / (s @ y)
    return h


@pytest.mark.parametrize("history_size", [None, 1, 3])
def test_each_member_has_the_direction_of_its_own_pairs(history_size):
    model, kept = Model(space_of(6, 4), history_size), [[] for _ in range(6)]
    for turn in range(14):
        s, gradient = normal(6, 4, seed=turn), normal(6, 4, seed=100 + turn)
        y = 0.8 * normal(6, 4, seed=200 + turn) + s  # some have no positive curvature
        moves, forgets = normal(6, 1, seed=300 + turn) > -0.5, normal(6, 1, seed=400 + turn) > 1.2
        model.forget(forgets)
        model.learn(moves, s, y.where(moves, torch.nan))
        for i, direction in enumerate(model.direction(gradient)):
            kept[i] = [] if forgets[i] else kept[i]
            if moves[i] and s[i] @ y[i] > 0:
                kept[i] = [*kept[i], (s[i], y[i])][-(history_size or 100) :]
            close(direction, -plain_inverse_hessian(kept[i], 4) @ gradient[i])


@pytest.mark.parametrize("history_size", [None, 3])
def test_each_parameter_gets_a_scale_of_its_own(history_size):
    model, s = Model(space_of(1, 2, 2), history_size), torch.tensor([[1.0, 0, 1, 0]], dtype=F64)
    y = s * torch.tensor([1, 1, 10, 10])
    model.learn(torch.tensor([[True]]), s, y)
    close(model.direction(y), -s)
    unexplored = model.direction(torch.tensor([[0.0, 1, 0, 1]], dtype=F64))[0]
    assert 4 < unexplored[1] / unexplored[3] <= 10


def test_the_interpolation_finds_a_cubics_minimizer():
    def sample(t):
        t = torch.tensor(t, dtype=F64)
        return Sample(t, 3 * t**2 - t**3 / 3 - 5 * t, 6 * t - t**2 - 5)

    assert 0.25 + 1.75 * _minimizer_between(sample(0.25), sample(2.0)) == pytest.approx(1)


def test_every_step_meets_the_wolfe_conditions():
    x = parameter(normal(30, 3) * torch.logspace(-2, 2, 30).unsqueeze(-1))

    def losses(x):
        return (1 + (x - 1).square() * torch.tensor([1, 10, 100])).sqrt().sum(-1)

    points = [x.detach().clone()]
    minimize_each(
        lambda: losses(x), x, tolerance_grad=1e-2, callback=lambda _: points.append(x.clone())
    )
    path = torch.stack(points).requires_grad_()
    values = torch.stack([losses(point) for point in path])
    (gradients,) = torch.autograd.grad(values.sum(), path)
    steps = path.diff(dim=0)
    first, last = (steps * gradients[:-1]).sum(-1), (steps * gradients[1:]).sum(-1)
    assert (first < 0).sum() > 300
    assert (values.diff(dim=0) <= 1e-4 * first).all() and (last >= 0.9 * first).all()


def test_a_search_turns_back_at_a_trial_above_an_earlier_one():
    space = space_of(1, 1)
    search, slope = Search(space), space.full(-1.0)
    search.begin(space.full(True), slope, noise=space.full(1e-10))
    for step, change in ((1.0, -2.0), (4.0, -1.0)):
        trial = Sample(space.full(step), space.full(change), 2 * slope)
        accepts, fails, next_step = search.judge(trial, slope, space.full(False))
    assert not (accepts or fails) and 1 < next_step < 4
