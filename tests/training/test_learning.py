"""What the training optimizers promise in the ordinary loop."""

import math

import geoopt
import numpy as np
import pytest
import torch
import zoo
from batches import (
    covering,
    each_loop,
    each_method,
    fitting,
    held_out_error,
    network,
    noisy,
    quiet,
    train,
    violation,
)
from helpers import (
    F32,
    F64,
    TRAINING_OPTIMIZERS,
    Closure,
    close,
    definite,
    normal,
    parameter,
    same,
    unit,
    values,
)
from torch import nn
from torch.nn import functional as F

import torch_riemls as rl
from torch_riemls import LineSearchAdam


def test_a_constrained_network_trains_as_well_as_with_a_tuned_adam():
    def error_after(make):
        model = network(F32)
        optimizer = make(model.parameters())
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
        train(optimizer, range(200), fitting(model), scheduler=scheduler)
        assert violation(model.state_dict()) < 1e-5
        return held_out_error(model)

    adam = geoopt.optim.RiemannianAdam
    best = min(error_after(lambda params, lr=lr: adam(params, lr)) for lr in (0.01, 0.03, 0.1))
    assert max(map(error_after, TRAINING_OPTIMIZERS)) < 1.5 * best


@pytest.mark.cpu_only
def test_soap_leaves_the_plateau_of_a_tall_orthogonal_layer():
    """The best linear fit has an error of 0.064, and a few of the many units must bend."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 520), nn.Tanh(), nn.Linear(520, 1))
    rl.nn.constrain(model, "0.weight", geoopt.Stiefel())

    def loss(k):
        x = normal(64 if k else 4096, 6, seed=k, dtype=F32)
        return lambda *_: F.mse_loss(model(x), x[:, :1].sin())

    train(rl.RiemannianSOAP(model.parameters()), range(1, 150), loss)
    assert loss(0)() < 0.02


@covering(single=[False, True])
@pytest.mark.parametrize("name", zoo.NAMES)
def test_it_trains_on_every_manifold(method, name, single):
    manifold, start, target = zoo.make(name, single)
    x = parameter(start, manifold)

    def loss(x):
        return zoo.difference(name, x, target).square().sum()

    train(method([x]), range(100), lambda k: lambda x: (1 + 0.3 * (-1) ** k) * loss(x))
    assert loss(x) < 0.05 * loss(start)
    assert manifold.check_point_on_manifold(x.detach(), atol=1e-4)


@covering(scale=[2.0**-27, 2.0**27, 2.0**70, 2.0**-70])
def test_the_scale_of_the_loss_does_not_matter(method, scale):
    model, twin = network(F32), network(F32)
    train(method(model.parameters()), range(30), lambda k: lambda *_: scale * fitting(model)(k)())
    train(method(twin.parameters()), range(30), fitting(twin))
    close(*(nn.utils.parameters_to_vector(each.parameters()) for each in (model, twin)), 2e-3)


@each_method
def test_a_full_batch_converges_to_the_minimizer(method):
    a, x = definite(8), parameter(unit(8, seed=2), geoopt.Sphere())
    steps = 400 if method is LineSearchAdam else 600  # a turning basis settles later
    train(method([x]), range(steps), lambda k: lambda x: x @ a @ x)
    close(x @ a @ x, 1, 1e-8)


@pytest.mark.parametrize("name", ["SymmetricPositiveDefinite", "Stereographic-negative", "Simplex"])
def test_a_full_batch_converges_on_curved_manifolds(name):
    manifold, target, start = zoo.make(name)
    x = parameter(start, manifold)
    train(LineSearchAdam([x]), range(200), lambda k: lambda x: (x - target).square().sum() - 1)
    close(x, target, 1e-2)


@each_method
def test_complex_weights_and_maximize(method):
    z, target = parameter(torch.zeros(3, 2, dtype=torch.complex128)), 0.5 - 0.3j
    optimizer = method([z], maximize=True)
    train(optimizer, range(300), lambda k: lambda z: -(z - target).abs().square().sum())
    close(z, target, 1e-2)


def test_bounds_are_reached_and_kept():
    x = parameter([0.0] * 4, rl.manifolds.Box(-1, 0.4))
    train(LineSearchAdam([x]), range(100))
    assert x.max() <= 0.4 and x.min() > 0.39


def test_skewed_noise_leads_to_the_mean_and_not_the_median():
    x, samples = parameter([0.0]), normal(600).square()  # their median is 0.45
    train(LineSearchAdam([x]), range(600), lambda k: lambda x: (x - samples[k]).square().sum())
    close(x, 1, 0.25)


@each_method
def test_it_follows_a_minimizer_that_moves(method):
    x = parameter([0.0] * 4)
    optimizer = train(method([x]), range(300))
    train(optimizer, range(300, 600), lambda k: lambda x: noisy(k)(x - 3))
    close(x, 4, 0.1)


@pytest.mark.parametrize("gap", [50, 120])
def test_a_rare_large_gradient_is_not_cut(gap):
    """One label in so many is positive, and its gradient balances all the others."""
    logit = parameter([-math.log(gap)])

    def loss(k):
        label = torch.tensor([float(k % gap == 30)], dtype=F64)
        return lambda x: F.binary_cross_entropy_with_logits(x, label)

    train(LineSearchAdam([logit]), range(10 * gap), loss)
    assert 0.1 < gap * logit.sigmoid() < 10


@covering(closure=[False, True])
def test_masks_that_numpy_draws_do_no_harm(method, closure):
    x, random = parameter([0.0] * 8), np.random.default_rng(0)

    def loss(k):
        return lambda x: ((x - 1).square() * torch.tensor(random.random(8) < 0.5)).sum()

    train(method([x]), range(300), loss, closure)
    close(x, 1, 0.05)


@each_method
@each_loop
def test_a_zero_gradient_makes_an_ordinary_step(method, closure):
    x = parameter([0.0] * 4)
    optimizer = train(method([x]), range(10), closure=closure)
    before = x.detach().clone()
    train(optimizer, [10], lambda k: lambda x: 0 * x.sum(), closure)
    assert optimizer.report.status == "max_iterations" and (x - before).sum() > 0


@each_method
def test_weight_decay_acts_before_any_gradient_is_nonzero(method):
    x = parameter([1.0, -2.0])
    optimizer = method([x], weight_decay=0.5, line_search=rl.Constant(0.1))
    train(optimizer, range(2), lambda k: lambda x: 0 * x.sum())
    close(x, [0.95**2, -2 * 0.95**2])


@quiet
@covering(
    closure=[False, False, True, True], at=[0, 1, 50], factor=[1e12] * 3 + [math.nan, math.inf] * 2
)
def test_one_bad_batch_leaves_no_trace(method, closure, factor, at):
    x, twin = (parameter([0.0] * 4, dtype=F32) for _ in range(2))
    optimizer = train(method([x]), range(at), closure=closure)
    before = values([x])
    train(optimizer, [at], lambda k: lambda x: factor * noisy(k)(x), closure)
    if at or not math.isfinite(factor):  # nothing shows yet that a first gradient is wild
        assert same([x], before)
        assert optimizer.report.status == ("skipped" if math.isfinite(factor) else "non_finite")
    train(optimizer, range(at + 1, 200), closure=closure)
    train(method([twin]), [k for k in range(200) if k != at])
    close(x, twin, 0 if at else 0.05)


@quiet
@covering(factor=[1e-35, 1e-39, 1e-42])
def test_a_first_gradient_at_the_edge_of_underflow(method, factor):
    optimizer = method([x := parameter([0.0] * 4, dtype=F32)])
    train(optimizer, [0], lambda k: lambda x: factor * noisy(k)(x))
    train(optimizer, range(300))
    close(x, 1, 0.15)


@each_method
def test_a_lasting_leap_of_the_losss_scale_is_accepted(method):
    x = parameter([0.0] * 4, dtype=F32)
    optimizer = train(method([x]), range(10))
    train(optimizer, range(10, 300), lambda k: lambda x: 1e20 * noisy(k)(x))
    close(x, 1, 0.15)


def variances_loss(variances):
    """For each batch, the negative log-likelihood of normal samples."""
    return lambda k: lambda x: (x.log() + variances * normal(64, 3, seed=k).square() / x).mean()


def test_a_landing_on_a_pole_does_not_stall_the_other_entries():
    variances = torch.tensor([1e-3, 2, 5], dtype=F64)
    x = parameter([1.0, 1, 1], rl.manifolds.Box(1e-10, math.inf))

    def batch(k):
        if k == 50:
            x.data[0] = 1e-10
        return variances_loss(variances)(k)

    train(LineSearchAdam([x]), range(600), batch)
    close(x[1:] / variances[1:], 1, 0.15)


def test_a_small_variance_is_learnt_above_a_pole():
    x = parameter([1.0] * 3, rl.manifolds.Box(1e-10, math.inf))
    train(LineSearchAdam([x]), range(600), variances_loss(0.02))
    close(x / 0.02, 1, 0.25)


def test_a_bound_that_holds_an_entry_is_reached_exactly():
    x = parameter([0.5] * 4, rl.manifolds.Box(0, 1))
    train(LineSearchAdam([x]), range(100), lambda k: lambda x: noisy(k)(x + 3))
    assert not x.any()


class Positive(geoopt.Manifold):
    """With the metric uv/x², which is the same at every scale."""

    name, ndim = "Positive", 0

    def inner(self, x, u, v=None, *, keepdim=False):
        return u * (u if v is None else v) / x.square()

    def egrad2rgrad(self, x, u):
        return u * x.square()

    def projx(self, x):
        return x.abs()

    def proju(self, x, u):
        return u

    def retr(self, x, u):
        return x * (u / x).exp()

    expmap = retr

    def _check_point_on_manifold(self, x, *, atol=1e-5, rtol=1e-5):
        return bool((x > 0).all()), None

    def _check_vector_on_tangent(self, x, u, *, atol=1e-5, rtol=1e-5):
        return True, None


def test_on_ones_own_manifold_the_units_of_the_coordinates_do_not_matter():
    def trained(unit):
        variances = unit * torch.tensor([0.2, 2, 5], dtype=F64)
        x = parameter([unit] * 3, Positive())
        train(LineSearchAdam([x]), range(300), variances_loss(variances))
        return x / variances

    close(trained(1.0), 1, 0.15)
    close(trained(2.0**-20), trained(1.0), 1e-3)


@each_method
def test_the_gradients_are_left_as_they_were(method):
    model = network()
    optimizer = train(method(model.parameters(), weight_decay=0.1), range(3), fitting(model))
    gradients = [param.grad.clone() for param in model.parameters()]
    optimizer.step()
    assert same([param.grad for param in model.parameters()], gradients)


@each_method
@each_loop
def test_frozen_unused_and_resting_parameters_stay(method, closure):
    used, unused, frozen, resting = (parameter(unit(4), geoopt.Sphere()) for _ in range(4))
    groups = [{"params": [used, unused, frozen.requires_grad_(False)]}]
    optimizer = method([*groups, {"params": [resting], "lr": 0}], weight_decay=0.1)
    train(optimizer, range(9), lambda k: lambda a, _, c, d: noisy(k)(a, c, d), closure)
    assert [torch.equal(x, unit(4)) for x in (used, unused, frozen, resting)] == [0, 1, 1, 1]
    frozen.requires_grad_()
    train(optimizer, range(9), closure=closure)
    assert not torch.equal(frozen, unit(4)) and not torch.equal(unused, unit(4))


@each_method
def test_each_parameter_counts_its_own_steps(method):
    heads, twin = [parameter([0.0] * 4) for _ in range(2)], parameter([0.0] * 4)
    optimizer = method(heads)
    for k in range(21):
        optimizer.zero_grad()
        noisy(k)(heads[k % 2]).backward()
        optimizer.step()
    assert [optimizer.state[head]["step"] for head in heads] == [11, 10]
    if method is LineSearchAdam:
        train(method([twin]), range(0, 21, 2))
        close(heads[0], twin)


@each_method
def test_a_weight_that_other_code_has_made_invalid_is_refused_by_name(method):
    model = network()
    optimizer = train(method(model.named_parameters()), range(3), fitting(model))
    model[2].weight.data.mul_(1.1)
    before = values(model.parameters())
    with pytest.raises(ValueError, match=r"2\.weight"):
        train(optimizer, [3], fitting(model))
    assert same(model.parameters(), before)


def test_the_moments_last_when_another_optimizer_learns_the_curvature():
    ball = geoopt.PoincareBall(learnable=True)
    optimizer = LineSearchAdam([x := parameter([0.0] * 4, ball)])
    for k in range(20):
        train(optimizer, [k])
        ball.isp_c.data -= 0.01
    assert optimizer.state[x]["step"] == 20


def test_minimize_runs_it():
    x = parameter([0.0] * 4)
    with pytest.warns(rl.OptimizationWarning):
        rl.minimize(lambda: (x - 1).square().sum(), [x], method=LineSearchAdam, max_iter=5)
    rl.minimize(lambda: (x - 1).square().sum(), [x], method=LineSearchAdam, tolerance_grad=1e-4)
    close(x, 1, 1e-4)


class TestTheRate:
    @each_method
    def test_lr_scales_each_groups_step(self, method):
        def moves(*rates):
            groups = [{"params": [parameter([0.0] * 4)], "lr": lr} for lr in rates]
            train(method(groups), [0])
            return torch.stack([group["params"][0] for group in groups])

        close(moves(0.5, 0.125), moves(1, 1) * torch.tensor([[0.5], [0.125]]))

    @each_method
    def test_it_is_shown_for_each_parameter(self, method):
        """Weight decay shrinks a weight without a gradient by exactly its rate."""
        small, large = parameter([1.0] * 4), parameter([[10.0] * 3] * 2)
        optimizer = method([{"params": [small], "lr": 0.5}, {"params": [large]}], weight_decay=0.1)
        assert optimizer.rates == {}
        train(optimizer, [0], lambda k: lambda a, b: 0 * (a.sum() + b.sum()))
        close((1 - small) / optimizer.rates[small], 0.1, 1e-6)
        close((1 - large / 10) / optimizer.rates[large], 0.1, 1e-6)
        close(optimizer.report.step_size, sum(optimizer.rates.values()) / 2)

    @pytest.mark.parametrize("who", ["nobody", "falling", "own code", "warm-up"])
    def test_it_decays_and_does_so_later_while_lr_falls(self, who):
        optimizer, sizes = LineSearchAdam([parameter([0.0] * 4)]), []
        factors = {"falling": lambda k: 1 - 1e-9 * k, "warm-up": lambda k: min(1, (k + 1) / 20)}
        scheduler = who in factors and torch.optim.lr_scheduler.LambdaLR(optimizer, factors[who])
        for k in range(800):
            if k == 50 and who == "nobody":
                optimizer.add_param_group({"params": [parameter([0.0])], "lr": 1.1})
            if who == "own code":
                optimizer.param_groups[0]["lr"] = 1 - 1e-9 * k
            steady = lambda k: lambda *xs: sum(x.sum() for x in xs)  # noqa: E731
            sizes.append(train(optimizer, [k], steady, scheduler=scheduler).report.step_size)
        early = sizes[450] / max(sizes)
        assert early < 0.6 if who in ("nobody", "warm-up") else early > 0.99
        assert sizes[-1] < 0.9 * sizes[450]

    def test_a_longer_warm_up_leads_to_a_lower_peak(self):
        def rate_after(warm_up):
            optimizer = LineSearchAdam([parameter([0.0] * 4)])
            # Nearly flat, so that the two runs travel alike.
            scheduler = torch.optim.lr_scheduler.LambdaLR(
                optimizer, lambda k: 1 - 1e-9 * abs(k - warm_up)
            )
            steady = lambda k: lambda x: x.sum()  # noqa: E731
            return train(optimizer, range(200), steady, scheduler=scheduler).report.step_size

        assert rate_after(200) < 0.8 * rate_after(20)

    def test_an_orthogonal_layer_that_widens_moves_faster_than_one_that_narrows(self):
        def first_rate(*sizes):
            layer = torch.nn.Linear(*sizes, bias=False)
            weight = rl.nn.constrain(layer, "weight", geoopt.Stiefel()).weight
            optimizer, weight.grad = LineSearchAdam([weight]), torch.ones_like(weight)
            optimizer.step()
            return optimizer.rates[weight]

        assert first_rate(4, 256) > 2 * first_rate(256, 4)

    def test_one_cycle_sets_lr_and_betas(self):
        optimizer = LineSearchAdam([x := parameter([0.0] * 4)])
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1, total_steps=200)
        train(optimizer, range(200), scheduler=scheduler)
        close(x, 1, 0.1)


@each_method
@pytest.mark.parametrize(
    "options",
    [{"betas": 0.9}, {"betas": (0.9, 1)}, {"preconditioner": lambda p, v: v}, {"max_side": -1}],
    ids=["one beta", "beta of 1", "preconditioner", "max_side"],
)
def test_bad_options_are_named(method, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        method([parameter([0.0])], **options)


@each_method
def test_a_search_that_needs_a_closure_asks_for_one(method):
    x = parameter([0.0])
    Closure(noisy(0), x)()
    with pytest.raises(ValueError, match=r"Armijo.*step\(closure\)"):
        method([x], line_search="armijo").step()
    assert x == 0
