"""What a closure adds to training: going back from a failure, and any line search."""

import math

import pytest
import zoo
from batches import covering, each_method, fitting, network, noisy, quiet, train, violation
from helpers import (
    F32,
    SEARCHES,
    Closure,
    Spy,
    close,
    mixed_problem,
    normal,
    parameter,
    same,
    values,
)
from torch import nn

import torch_riemls as rl
from torch_riemls import LineSearchAdam


@each_method
def test_it_changes_no_step_and_is_called_once(method):
    model, twin = network(), network()
    train(method(model.parameters()), range(30), fitting(model))
    optimizer = train(method(twin.parameters()), range(30), fitting(twin), closure=True)
    assert same(model.parameters(), twin.parameters()) and optimizer.report.evaluations == 1


@quiet
@covering(search=SEARCHES)
def test_any_search_trains(method, search):
    model = network()
    loss = fitting(model)(0)
    before = loss()
    train(method(model.parameters(), line_search=search), range(25), lambda k: loss, closure=True)
    assert loss() < 0.5 * before and violation(model.state_dict()) < 1e-9


@each_method
def test_a_users_search_lowers_every_batchs_loss(method):
    x, lines = parameter([0.0] * 4), []
    optimizer = method([x], line_search=Spy(lines.append, rl.Armijo()))
    for k in range(30):
        before = noisy(k)(x)
        assert train(optimizer, [k], closure=True).report.loss == noisy(k)(x) < before
    assert len(lines) == 30


@each_method
def test_a_search_sees_the_true_slope(method):
    def look(line):
        step = 1e-3
        difference = line.value(step + 1e-6) - line.value(step - 1e-6)
        close(difference / 2e-6, line.slope(step), 1e-5)
        looks.append(line)

    (params, loss), looks = mixed_problem(), []
    train(method(params, line_search=Spy(look)), range(4), lambda k: loss, closure=True)
    assert len(looks) == 4


@covering(name=zoo.NAMES)
def test_a_search_works_on_every_manifold(method, name):
    manifold, start, target = zoo.make(name)
    x = parameter(start, manifold)

    def loss(x):
        return zoo.difference(name, x, target).square().sum()

    train(method([x], line_search="armijo"), range(8), lambda k: loss, closure=True)
    assert loss(x) < 0.5 * loss(start) and manifold.check_point_on_manifold(x.detach())


@each_method
@quiet
def test_a_nan_batch_leaves_the_buffers_too(method):
    model, inputs = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)), normal(8, 3, dtype=F32)
    batches = inputs, inputs * math.nan, inputs
    optimizer = method(model.parameters(), model=model)
    train(optimizer, batches, lambda batch: lambda *_: model(batch).exp().mean(), closure=True)
    assert model[1].running_mean.isfinite().all() and model[1].num_batches_tracked == 2


@each_method
@quiet
@pytest.mark.parametrize("fault", ["nan", "exception"])
def test_a_step_that_ends_where_the_loss_fails_is_taken_back_and_shortened(method, fault):
    def loss(x):
        if x == bad and fault == "exception":
            raise ValueError("too far")
        return (x - 5).square().sum() + (math.nan if x == bad else 0)

    bad, x = math.inf, parameter([0.0])
    optimizer = train(method([x]), range(12), lambda k: loss, closure=True)
    start = x.item()
    size = train(optimizer, [12], lambda k: loss, closure=True).report.step_size
    bad = x.item()
    returned = optimizer.step(Closure(loss, x))
    assert returned == optimizer.report.loss == (start - 5) ** 2
    assert 0 < (x - start) / (bad - start) < 0.7 and optimizer.report.step_size < 0.6 * size


@each_method
def test_an_exception_that_the_step_did_not_cause_is_raised(method):
    x = parameter([0.0] * 4)
    optimizer = train(method([x]), range(3), closure=True)
    before = values([x])
    with pytest.raises(RuntimeError, match="size"):
        optimizer.step(Closure(lambda x: x @ x[:2], x))
    assert same([x], before)


@each_method
def test_it_adds_to_gradients_from_earlier_micro_batches(method):
    x, twin = parameter([0.0] * 4), parameter([0.0] * 4)
    optimizer = method([x])

    def last_micro_batch():
        (loss := noisy(2 * k + 1)(x)).backward()
        return loss

    for k in range(10):
        optimizer.zero_grad()
        noisy(2 * k)(x).backward()
        optimizer.step(last_micro_batch)
    train(method([twin]), range(10), lambda k: lambda x: noisy(2 * k)(x) + noisy(2 * k + 1)(x))
    close(x, twin)


@each_method
def test_one_that_discards_them_draws_a_warning(method):
    optimizer = method([x := parameter([0.0] * 4)])
    with pytest.warns(rl.OptimizationWarning, match="discards gradients"):
        for k in range(5):
            Closure(noisy(k), x)()
            train(optimizer, [k], closure=True)


@pytest.mark.parametrize("set_to_none", [None, True, False])
def test_another_optimizers_closure_is_no_micro_batch(set_to_none):
    """The second loss also has a gradient for the first parameter."""
    a, b = parameter([0.0]), parameter([0.0])
    losses = {
        LineSearchAdam([a]): lambda: (a - 1) ** 2,
        LineSearchAdam([b]): lambda: (a + b) ** 2 + 3 * a,
    }
    for _ in range(300):
        for optimizer, loss in losses.items():
            if set_to_none is not None:
                for each in losses:
                    each.zero_grad(set_to_none)
            optimizer.step(lambda loss=loss: (value := loss()).backward() or value)
    close([a.item(), b.item()], [1, -1], 0.02)
