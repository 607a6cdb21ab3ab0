"""`LineSearchAdam`: its formulas, and what it promises in a training loop."""

import copy
import io
import math

import geoopt
import pytest
import torch
import zoo
from helpers import (
    F32,
    F64,
    Closure,
    Spy,
    close,
    definite,
    gradient_of,
    mixed_problem,
    normal,
    parameter,
    same,
    saved_memory,
    unit,
    values,
)
from torch import nn

import torch_riemls as rl

ADAM = rl.LineSearchAdam


def noisy(k):
    """The loss of the k-th batch. Its mean is least at 1."""
    return lambda x: (
        (x - 1 - 0.3 * normal(*x.shape, seed=k).to(x)).square() * CURVATURE.to(x)
    ).sum()


CURVATURE = torch.tensor([1.0, 3, 10, 30], device="cpu")


def train(x, batches, loss=noisy, **options):
    optimizer = options.pop("optimizer", None) or ADAM([x], **options)
    for k in batches:
        optimizer.step(Closure(loss(k), x))
    return optimizer


def test_without_momentum_the_direction_is_torchs_adam():
    x, twin = parameter([0.0] * 4), parameter([0.0] * 4)
    train(x, range(20), betas=(0, 0.9), line_search=rl.Constant(0.05), weight_decay=0.5)
    train(twin, range(20), optimizer=torch.optim.AdamW([twin], 0.05, (0.0, 0.9), 0, 0.5))
    close(x, twin, 1e-4)


@pytest.mark.parametrize("options", [{}, {"transport": "manifold"}], ids=["tuned", "adapted"])
def test_on_spheres_each_point_has_one_second_moment(options):
    sphere, x = geoopt.Sphere(), unit(3, 4)
    ours = parameter(x, sphere)
    train(ours, range(8), line_search=rl.Constant(0.1), **options)
    m = v = 0
    for k in range(1, 9):
        g = sphere.proju(x, gradient_of(noisy(k - 1), x))
        m, v = 0.9 * m + 0.1 * g, 0.98 * v + 0.02 * g.square().mean(1, keepdim=True)
        direction = (0.9 * m / (1 - 0.9**k) + 0.1 * g) / (v / (1 - 0.98**k)).sqrt() / math.sqrt(4)
        x = sphere.retr(x, -0.1 * sphere.proju(x, direction))
        m = sphere.proju(x, m) if options else m
    close(ours, x, 1e-5)


def test_the_first_search_finds_the_inverse_curvature():
    """Along −sign(g) the gradient of 3x² changes by its own length at the step |x|."""
    x = parameter([0.08])
    optimizer = train(x, [0], lambda k: lambda x: 3 * x @ x + 1)
    close(optimizer.report.step_size, 0.08 / 100, 1e-6)  # the first of 100 steps of warm-up


def test_it_searches_often_at_first_and_seldom_later():
    x, counts = parameter([0.0] * 4), []
    optimizer = ADAM([x])
    for k in range(400):
        counts.append(train(x, [k], optimizer=optimizer).report.evaluations)
    assert min(counts[:10]) == 2 and sum(counts[10:]) == 390 + 19 and sum(counts) < 1.2 * 400
    close(x, 1, 0.15)


@pytest.mark.parametrize("scale", [2.0**-27, 2.0**27, 2.0**-70])
def test_the_scale_of_the_loss_does_not_matter(scale):
    x, twin = (parameter([0.0] * 4, dtype=F32) for _ in range(2))
    train(x, range(60), lambda k: lambda x: scale * noisy(k)(x))
    train(twin, range(60))
    close(x, twin, 1e-5)


def test_a_full_batch_converges_to_the_minimizer():
    a, x = definite(8), parameter(unit(8, seed=2), geoopt.Sphere())
    train(x, range(400), lambda k: lambda x: x @ a @ x)
    close(x @ a @ x, 1, 1e-8)


@pytest.mark.parametrize("name", zoo.NAMES)
def test_it_trains_on_every_manifold(name):
    manifold, start, target = zoo.make(name)
    x = parameter(start, manifold)

    def loss(x):
        return zoo.difference(name, x, target).square().sum()

    train(x, range(60), lambda k: lambda x: (1 + 0.3 * (-1) ** k) * loss(x))
    assert loss(x) < 0.05 * loss(start) and manifold.check_point_on_manifold(x.detach())


@pytest.mark.parametrize("name", ["SymmetricPositiveDefinite", "Stereographic-negative", "Simplex"])
def test_a_full_batch_converges_where_polyaks_step_is_no_help(name):
    manifold, target, start = zoo.make(name)
    x = parameter(start, manifold)
    train(x, range(200), lambda k: lambda x: (x - target).square().sum() - 1)
    close(x, target, 1e-2)


@pytest.mark.parametrize("name", ["Sphere", "CanonicalStiefel"])
def test_a_full_batch_stays_at_the_minimizer_while_the_step_still_rises(name):
    manifold, target, start = zoo.make(name)
    x = parameter(start, manifold)
    optimizer = ADAM([x])
    for k in range(150):
        train(x, [k], lambda k: lambda x: (x - target).square().sum() - 1, optimizer=optimizer)
        assert k < 60 or (x - target).square().sum() < 1e-3


def test_skewed_noise_leads_to_the_mean_and_not_the_median():
    x, samples = parameter([0.0]), normal(600).square()  # their median is 0.45
    train(x, range(600), lambda k: lambda x: (x - samples[k]).square().sum())
    close(x, 1, 0.25)


def test_the_step_recovers_when_the_minimizer_moves():
    x = parameter([0.0] * 4)
    optimizer = train(x, range(300))
    train(x, range(300, 600), lambda k: lambda x: noisy(k)(x - 3), optimizer=optimizer)
    close(x, 4, 0.2)


class TestOptions:
    def moves(self, rates):
        params = [parameter([0.0] * 4) for _ in rates]
        optimizer = ADAM([{"params": [x], "lr": lr} for x, lr in zip(params, rates, strict=True)])
        optimizer.step(Closure(lambda *xs: sum(map(noisy(0), xs)), *params))
        return torch.stack(values(params))

    def test_lr_scales_each_groups_step(self):
        close(self.moves([0.5, 0.125]), self.moves([1, 1]) * torch.tensor([[0.5], [0.125]]))

    def test_a_habitual_lr_draws_a_warning(self):
        with pytest.warns(rl.OptimizationWarning, match="lr=0.001.*Leave lr at 1"):
            ADAM([parameter([0.0])], 1e-3)
        ADAM([parameter([0.0])], 1e-3, line_search=rl.Constant(1))

    def test_one_cycle_sets_lr_and_betas(self):
        x = parameter([0.0] * 4)
        optimizer = ADAM([x])
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1, total_steps=200)
        for k in range(200):
            train(x, [k], optimizer=optimizer)
            scheduler.step()
        close(x, 1, 0.1)

    @pytest.mark.parametrize(
        "options",
        [{"betas": 0.9}, {"betas": (0.9, 1)}, {"preconditioner": lambda p, v: v}],
        ids=["one beta", "beta of 1", "preconditioner"],
    )
    def test_bad_ones_are_named(self, options):
        with pytest.raises(ValueError, match=next(iter(options))):
            ADAM([parameter([0.0])], **options)

    def test_a_users_search_lowers_every_batchs_loss(self):
        x, lines = parameter([0.0] * 4), []
        optimizer = ADAM([x], line_search=Spy(lines.append, rl.Armijo()))
        for k in range(30):
            before = noisy(k)(x)
            assert train(x, [k], optimizer=optimizer).report.loss == noisy(k)(x) < before
        assert len(lines) == 30


@pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")
class TestNothingIsLost:
    @pytest.mark.parametrize("at", [0, 1, 50])
    @pytest.mark.parametrize("factor", [math.nan, math.inf, 1e12])
    def test_one_bad_batch(self, factor, at):
        x = parameter([0.0] * 4, dtype=F32)
        optimizer = train(x, range(at))
        before = values([x])
        train(x, [at], lambda k: lambda x: factor * noisy(k)(x), optimizer=optimizer)
        if not math.isfinite(factor):
            assert same([x], before) and optimizer.report.status == "non_finite"
        train(x, range(at + 1, 200), optimizer=optimizer)
        close(x, 1, 0.15)

    def test_a_nan_batch_leaves_the_buffers_too(self):
        model, inputs = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)), normal(8, 3, dtype=F32)
        optimizer = ADAM(model.parameters(), model=model)
        for batch in (inputs, inputs * math.nan, inputs):
            optimizer.step(
                Closure(lambda *_, batch=batch: model(batch).exp().mean(), *model.parameters())
            )
        assert model[1].running_mean.isfinite().all() and model[1].num_batches_tracked == 2

    @pytest.mark.parametrize("fault", ["nan", "exception"])
    def test_a_step_that_ends_where_the_loss_fails_is_taken_back_and_shortened(self, fault):
        def loss(x):
            if x == bad and fault == "exception":
                raise ValueError("too far")
            return (x - 5).square().sum() + (math.nan if x == bad else 0)

        bad, x = math.inf, parameter([0.0])
        optimizer = train(x, range(12), lambda k: loss)
        start = x.item()
        size = train(x, [12], lambda k: loss, optimizer=optimizer).report.step_size
        bad = x.item()
        returned = optimizer.step(Closure(loss, x))
        assert returned == optimizer.report.loss == (start - 5) ** 2
        assert 0 < (x - start) / (bad - start) < 0.7 and optimizer.report.step_size < 0.6 * size

    @pytest.mark.parametrize("culprit", ["step", "batch"])
    def test_a_leap_of_the_loss_is_taken_back_only_if_the_step_caused_it(self, culprit):
        x = parameter([0.0] * 4)
        optimizer = train(x, range(40))
        start = x.detach().clone()
        train(x, [40], optimizer=optimizer)
        end = x.detach().clone()

        def loss(x):
            return noisy(41)(x) + 1e4 * (culprit == "batch" or torch.equal(x, end))

        returned = optimizer.step(Closure(loss, x))
        assert returned == optimizer.report.loss == loss(start if culprit == "step" else end)
        assert optimizer.report.evaluations == 2

    def test_an_exception_that_the_step_did_not_cause_is_raised(self):
        x = parameter([0.0] * 4)
        optimizer = train(x, range(3))
        before = values([x])
        with pytest.raises(RuntimeError, match="size"):
            optimizer.step(Closure(lambda x: x @ x[:2], x))
        assert same([x], before)


class TestTheMomentsLast:
    def count(self, optimizer):
        return saved_memory(optimizer)["direction"]["count"]

    def test_when_other_code_changes_the_weights(self):
        x = parameter([0.0] * 4)
        optimizer = ADAM([x])
        for k in range(20):
            train(x, [k], optimizer=optimizer)
            x.data.mul_(0.99)
        assert self.count(optimizer) == 20 and optimizer.report.evaluations == 1

    def test_when_batches_use_different_parameters(self):
        heads = [parameter([0.0] * 4) for _ in range(2)]
        optimizer = ADAM(heads)
        for k in range(21):
            idle = values([heads[1 - k % 2]])
            train(heads[k % 2], [k], optimizer=optimizer)
            assert same([heads[1 - k % 2]], idle)
        assert self.count(optimizer) == 21

    def test_when_another_optimizer_learns_the_curvature(self):
        ball = geoopt.PoincareBall(learnable=True)
        x = parameter([0.0] * 4, ball)
        optimizer = ADAM([x])
        for k in range(20):
            train(x, [k], optimizer=optimizer)
            ball.isp_c.data -= 0.01
        assert self.count(optimizer) == 20


@pytest.mark.parametrize("way", ["state_dict", "deepcopy"])
@pytest.mark.parametrize(
    "options", [{}, {"transport": "manifold"}, {"line_search": "armijo"}], ids=str
)
def test_resuming_is_bit_identical(way, options):
    def advance(optimizer, batches):
        params = optimizer.param_groups[0]["params"]
        for k in batches:
            optimizer.step(Closure(lambda *xs, k=k: loss(*xs) + math.sin(k) * xs[0].sum(), *params))
        return params

    params, loss = mixed_problem(F64)
    optimizer = ADAM(params, **options)
    advance(optimizer, range(25))
    twin = copy.deepcopy(optimizer)
    if way == "state_dict":
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        twin = ADAM(copy.deepcopy(params), **options)
        twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert same(advance(twin, range(25, 35)), advance(optimizer, range(25, 35)))
