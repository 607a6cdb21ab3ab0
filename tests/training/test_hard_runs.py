"""Runs that are longer, less even or more oddly set up than usual."""

import math

import geoopt
import pytest
import torch
from batches import covering, each_loop, each_method, noisy, quiet, train
from helpers import F32, F64, Closure, close, normal, orthonormal, parameter, same, values
from torch import nn
from torch.optim import lr_scheduler

import torch_riemls as rl
from torch_riemls import LineSearchAdam


def scaled(factor_of):
    return lambda k: lambda *xs: factor_of(k) * noisy(k)(*xs)


def annealed(optimizer, steps, loss=noisy):
    scheduler = lr_scheduler.CosineAnnealingLR(optimizer, steps)
    return train(optimizer, range(steps), loss, scheduler=scheduler)


def rewarded_share(seed):
    """REINFORCE on a contextual bandit. A policy that saturates early stops exploring for good."""
    torch.manual_seed(seed)
    prototypes = torch.rand(12, 48)
    policy = nn.Sequential(nn.Linear(48, 96), nn.ReLU(), nn.Linear(96, 12))
    optimizer = LineSearchAdam(policy.parameters())
    for arms in torch.randint(12, (250, 6)):
        choice = torch.distributions.Categorical(
            logits=policy(prototypes[arms] + 0.2 * torch.randn(6, 48)), validate_args=False
        )
        pulls = choice.sample((8,))
        rewards = (pulls == arms).float()
        optimizer.zero_grad()
        (choice.log_prob(pulls) * (rewards.mean(0) - rewards)).mean().backward()
        optimizer.step()
    return (policy(prototypes).argmax(1) == torch.arange(12)).float().mean()


def test_a_policy_goes_on_exploring_without_a_scheduler():
    assert sum(map(rewarded_share, range(3))) / 3 > 0.7


@quiet
def test_a_wide_matrix_rests_while_it_has_no_gradient():
    x = parameter(normal(128, 128, dtype=F32) / 11)
    optimizer, start = rl.RiemannianSOAP([x]), x.detach().clone()
    loss = scaled(lambda k: float(3 <= k < 10))
    train(optimizer, range(3), loss)
    close(x, start, 0)
    train(optimizer, range(3, 120), loss)
    later = x.detach().clone()
    train(optimizer, range(120, 130), loss)
    assert (x - later).norm() < 1e-3 * (later - start).norm()


class TestSurges:
    @staticmethod
    def rates(method, factor_of, steps):
        """Of a weight that is always drawn the same way, so that its estimate is at the limit."""
        x = parameter([0.0] * 4)
        optimizer = method([x])

        def loss(k):
            return lambda x: factor_of(k) * x.sum()

        return [train(optimizer, [k], loss).rates[x] for k in range(steps)]

    @each_method
    def test_growing_gradients_lower_the_rate_for_a_while(self, method):
        steady = self.rates(method, lambda k: 1, 200)
        surging = self.rates(method, lambda k: 4 ** min(max(k - 60, 0), 3), 200)
        assert surging[63] < 0.5 * steady[63]
        assert surging[-1] == pytest.approx(steady[-1], rel=0.05)

    @covering(period=[10, 30])
    def test_large_gradients_that_recur_do_not(self, method, period):
        steady = self.rates(method, lambda k: 1, 200)
        uneven = self.rates(method, lambda k: 1 if (k + 1) % period else 50, 200)
        assert uneven[-1] > 0.8 * steady[-1]


class TestOutliers:
    @covering(bad=[{20, 60}, {20, 21}, set(range(20, 140, 20))])
    def test_several_bad_batches_leave_no_trace(self, method, bad):
        x, twin = parameter([0.0] * 4), parameter([0.0] * 4)
        train(method([x]), range(150), scaled(lambda k: 1e6 if k in bad else 1))
        train(method([twin]), [k for k in range(150) if k not in bad])
        close(x, twin, 0)

    @each_method
    def test_the_run_recovers_from_a_long_burst_of_them(self, method):
        x = parameter([0.0] * 4)
        optimizer = train(method([x]), range(100), scaled(lambda k: 1e6 if 30 < k < 40 else 1))
        train(optimizer, range(100, 400), lambda k: lambda x: noisy(k)(x - 0.5))
        close(x, 1.5, 0.15)

    @each_method
    def test_a_task_with_a_far_larger_loss_on_the_same_weights_is_learnt(self, method):
        x = parameter([0.0] * 4)

        def loss(k):
            return lambda x: 1e6 * noisy(k)(x[:2]) if k % 2 else noisy(k)(x[2:])

        annealed(method([x]), 300, loss)
        close(x[:2], 1, 0.15)

    def test_new_data_are_learnt_beside_data_that_are_known_by_heart(self):
        x = parameter([0.0] * 4)

        def loss(k):
            is_new = k > 300 and k % 4 == 0
            return lambda x: noisy(k)(x[2:]) if is_new else 1e-7 * noisy(k)(x[:2])

        annealed(LineSearchAdam([x]), 1000, loss)
        close(x[2:], 1, 0.2)

    @each_method
    def test_a_long_vectors_entry_does_not_drift_once_its_gradient_has_ceased(self, method):
        x, noise = parameter([0.0] * 200), normal(300, 200)

        def loss(k):
            return lambda x: (x - 1 - noise[k])[int(k > 20) :].square().sum()

        optimizer = train(method([x]), range(150), loss)
        before = x[0].item()
        train(optimizer, range(150, 300), loss)
        close(x[0], before, 1e-4)

    @each_method
    def test_tensors_of_other_units_do_not_harm_each_other(self, method):
        x, tiny = parameter([0.0] * 4, dtype=F32), parameter([0.5e-9], dtype=F32)
        annealed(method([x, tiny]), 300, lambda k: lambda x, tiny: noisy(k)(x, tiny * 1e9))
        close(torch.cat([x, tiny * 1e9]), 1, 0.15)

    @each_method
    def test_a_gradient_that_is_only_rounding_moves_nothing(self, method):
        x, bias = parameter([0.0] * 4), parameter([0.3] * 4)
        train(method([x, bias]), range(30), lambda k: lambda x, b: noisy(k)(x + 1e-17 * b))
        close(bias, 0.3, 0)

    @quiet
    def test_a_run_whose_every_batch_fails_raises(self):
        optimizer = train(LineSearchAdam([x := parameter([0.0] * 4)]), range(5))
        train(optimizer, range(300), scaled(lambda k: math.nan if k % 50 else 1))
        before = values([x])
        with pytest.raises(FloatingPointError, match="in a row.*not finite"):
            train(optimizer, range(300), scaled(lambda k: math.nan))
        assert same([x], before)


class TestLongRuns:
    def test_a_steady_gradient_moves_a_weight_at_a_bounded_pace(self):
        optimizer, places = LineSearchAdam([x := parameter([0.0] * 3)]), []
        scheduler = lr_scheduler.ExponentialLR(optimizer, 1 - 1e-9)
        for _ in range(3):
            train(optimizer, range(160), lambda k: torch.sum, scheduler=scheduler)
            places.append(x[0].item())
        close((places[2] - places[1]) / (places[1] - places[0]), 1, 1e-3)

    @each_method
    def test_a_tensor_that_joins_late_moves_as_if_the_run_were_new(self, method):
        early, late, twin = (parameter([0.0] * 4) for _ in range(3))
        optimizer = train(method([early]), range(512))
        optimizer.add_param_group({"params": [late]})
        train(optimizer, range(30), lambda k: lambda a, b: noisy(k)(a) + noisy(k)(b))
        train(method([twin]), range(30))
        close(late, twin)

    def test_the_rows_of_a_table_age_only_when_they_are_used(self):
        def error(rows):
            table = nn.Embedding.from_pretrained(torch.zeros(rows, 2), freeze=False, sparse=True)

            def loss(k):
                return lambda _: noisy(k)(table(torch.arange(2 * k, 2 * k + 2) % rows))

            train(LineSearchAdam(table.parameters()), range(25 * rows // 2), loss)
            return (table.weight - 1).abs().mean()

        assert error(60) < max(0.15, 1.5 * error(4))

    def test_each_inner_iteration_draws_a_new_batch(self):
        x = parameter([0.0] * 10)
        with pytest.warns(rl.OptimizationWarning, match="did not converge"):
            rl.minimize(
                lambda: (x - 0.5 - torch.randn(2, 10)).square().mean(),
                [x],
                method=LineSearchAdam,
                max_iter=400,
            )
        assert (x - 0.5).square().mean().sqrt() < 0.2

    @each_method
    @quiet
    def test_a_step_that_is_taken_back_works_with_a_tolerance(self, method):
        optimizer = method([x := parameter([1.0] * 3)], max_iter=9, tolerance_change=1e-12)
        optimizer.step(Closure(lambda x: (x - 0.9999).sqrt().sum(), x))
        assert optimizer.report.failed_trials and x.isfinite().all()


class TestEntries:
    @each_method
    @each_loop
    @pytest.mark.parametrize("decay", [0, 0.1])
    def test_those_without_a_gradient_only_decay(self, method, closure, decay):
        x, is_free = parameter(normal(6, 5)), normal(6, 5, seed=1) > 0
        x.register_hook(lambda gradient: gradient * is_free)
        optimizer, shrinkage = method([x], weight_decay=decay), 1
        for k in range(40):
            shrinkage *= 1 - decay * train(optimizer, [k], closure=closure).rates[x]
        close(x[~is_free], shrinkage * normal(6, 5)[~is_free], 1e-12 if decay else 0)
        assert (x != normal(6, 5))[is_free].all()

    @each_method
    def test_soaps_moments_cannot_be_mistaken_for_adams(self, method):
        state = train(method([x := parameter(normal(3, 2))]), range(2)).state[x]
        assert ("exp_avg" in state) == ("exp_avg_sq" in state) == (method is LineSearchAdam)

    @each_method
    def test_a_parameter_that_gains_rows_trains_on_or_is_refused(self, method):
        optimizer = train(method([old := parameter(normal(3, 2))]), range(5))
        state, new = optimizer.state.pop(old), parameter(normal(5, 2))
        for key in state.keys() & {"exp_avg", "exp_avg_sq"}:
            state[key] = nn.functional.pad(state[key], (0, 0, 0, 2))
        optimizer.param_groups[0]["params"][0], optimizer.state[new] = new, state
        if method is LineSearchAdam:
            annealed(optimizer, 300)
            close(new, 1, 0.15)
        else:
            with pytest.raises(ValueError, match=r"shape \(5, 2\).*shape \(3, 2\)"):
                train(optimizer, [0])

    def test_weight_decay_acts_within_bounds(self):
        x = parameter([0.5, 0.1], rl.manifolds.Box(0.1, 1))
        optimizer = LineSearchAdam([x], weight_decay=1, line_search=rl.Constant(0.2))
        train(optimizer, [0], lambda k: lambda x: 0 * x.sum())
        close(x, [0.4, 0.1])


@each_method
def test_pruning_in_the_middle_of_a_run_lasts(method):
    x, is_kept = parameter(normal(6, 5)), normal(6, 5, seed=1) > 0
    optimizer = train(method([x]), range(20))
    x.register_hook(lambda gradient: gradient * is_kept)
    train(optimizer, range(300))  # Adam's momentum dies away
    x.data *= is_kept
    train(optimizer, range(20))
    close(x[~is_kept], 0, 1e-6)


class TestHabits:
    @each_method
    @pytest.mark.parametrize("rates", [[1e-3], [0.01], [1e-4, 1], [1, 1e-3]], ids=str)
    def test_adams_lr_is_refused(self, method, rates):
        def groups():
            return [{"params": [parameter([0.0])], "lr": lr} for lr in rates]

        with pytest.raises(ValueError, match=f"lr={min(rates)}.*Leave lr at 1"):
            method(groups())
        method(groups(), line_search=rl.Constant(1))

    @pytest.mark.parametrize(
        "schedule",
        [
            lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=200),
            lambda optimizer: lr_scheduler.CyclicLR(optimizer, 1e-3, 0.01, 10),
            lambda optimizer: optimizer.param_groups[0].update(lr=1e-3),
        ],
        ids=["one cycle", "cyclic", "by hand"],
    )
    def test_so_is_a_schedule_that_peaks_there(self, schedule):
        optimizer = LineSearchAdam([parameter([0.0] * 4)])
        with pytest.raises(ValueError, match="Leave lr at 1"):
            train(optimizer, range(150), scheduler=schedule(optimizer))

    def test_a_cycle_from_a_low_lr_to_one_is_accepted(self):
        optimizer = LineSearchAdam([x := parameter([0.0] * 4)])
        train(optimizer, range(200), scheduler=lr_scheduler.CyclicLR(optimizer, 0.01, 1, 50))
        close(x, 1, 0.15)

    @each_method
    def test_a_step_that_would_overflow_is_refused(self, method):
        x = parameter(orthonormal(4, 2), geoopt.Stiefel(), F32)
        with pytest.raises(ValueError, match="overflow"):
            train(method([x], lr=1e30), [0])
        assert torch.equal(x, orthonormal(4, 2).float())

    @each_method
    @pytest.mark.parametrize("steps_before", [0, 3])
    def test_constrain_may_follow_the_optimizer(self, method, steps_before):
        layer = nn.Linear(2, 4, bias=False, dtype=F64)
        optimizer = train(method(layer.parameters()), range(steps_before))
        before = noisy(0)(rl.nn.constrain(layer, "weight", geoopt.Stiefel()).weight)
        train(optimizer, range(60))
        close(layer.weight.T @ layer.weight, torch.eye(2))
        assert noisy(0)(layer.weight) < before

    @pytest.mark.parametrize("space", [geoopt.PoincareBall, geoopt.Lorentz])
    def test_a_curvature_is_learnt_with_its_points(self, space):
        model = nn.Module()
        model.space = space(learnable=True).double()
        model.points = parameter(model.space.projx(0.1 * normal(8, 3)), model.space)
        (i, j), curvature = torch.triu_indices(8, 8, 1), model.space.k.item()

        def loss(*_):
            return (model.space.dist(model.points[i], model.points[j]) - 1).square().mean()

        before = loss()
        annealed(LineSearchAdam(model.parameters()), 100, lambda k: loss)
        assert loss() < before / 3 and model.space.k.item() != curvature
        assert model.space.check_point_on_manifold(model.points.detach(), atol=1e-7)
