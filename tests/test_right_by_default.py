"""Ordinary inputs that must get the right result, or an error that names the cause."""

import copy
import math
import pickle

import geoopt
import pytest
import torch
from helpers import F32, F64, Closure, bowl, close, normal, orthonormal, parameter, solve
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_riemls as rl
from torch_riemls.checkpoint.pickles import GroupHandle

NEWTON = {"method": rl.RiemannianTrustRegion}


class TestFixedEntries:
    @pytest.mark.parametrize("scale", ["auto", "kronecker"])
    def test_lbfgs_fits_the_others_alone(self, scale):
        inputs = normal(60, 20) @ (normal(20, 20, seed=1) * torch.logspace(0, -1, 20)).T
        targets, is_free = normal(60, 12, seed=2), normal(20, 12, seed=3) > -0.5
        w = parameter(torch.zeros(20, 12, dtype=F64))
        w.register_hook(lambda gradient: gradient * is_free)
        rl.minimize(lambda: (inputs @ w - targets).square().sum(), [w], initial_scale=scale)
        assert not w[~is_free].any()
        close(w[is_free[:, 0], 0], inputs[:, is_free[:, 0]].pinverse() @ targets[:, 0], 1e-5)

    @pytest.mark.parametrize("function", [rl.covariance, lambda *a: rl.minimize(*a, **NEWTON)])
    def test_second_derivatives_refuse_them(self, function):
        x = parameter([1.0, 2.0, 0.4])
        x.register_hook(lambda gradient: gradient * torch.tensor([1, 1, 0]))
        with pytest.raises(ValueError, match="hook.*Box"):
            function(lambda: bowl(x) + x.sum() ** 2, [x])
        assert x.tolist() == [1, 2, 0.4]

    def test_an_entry_that_the_loss_ignores_is_no_such_thing(self):
        x = parameter([3.0, 2.0, 0.4])
        assert rl.minimize(lambda: bowl(x[:2]), [x], **NEWTON).converged
        close(x, [1, 1, 0.4])


class TestAutograd:
    @pytest.mark.parametrize("options", [{}, NEWTON], ids=["L-BFGS", "Newton"])
    def test_minimize_touches_only_its_parameters(self, options):
        layer, w = nn.Linear(4, 3, dtype=F64), parameter([0.0] * 3)
        features, targets = layer(normal(9, 4)).tanh(), normal(9, seed=1)
        rl.minimize(lambda: (features @ w - targets).square().sum(), [w], **options)
        close(w, features.pinverse() @ targets, 1e-6)
        assert layer.weight.grad is None

    def ridge(self):
        x, target = parameter([[0.0, 0.0]]), parameter([[1.0, 3.0]])

        def losses():
            fit = checkpoint(lambda t: (x - t).square().sum(1), target, use_reentrant=True)
            return fit + x.square().sum(1)

        return x, losses

    @pytest.mark.parametrize("options", [{}, NEWTON], ids=["L-BFGS", "Newton"])
    def test_a_parameter_inside_a_reentrant_checkpoint_is_reached(self, options):
        x, losses = self.ridge()
        rl.minimize(lambda: losses().sum(), [x], **options)
        close(x, [[0.5, 1.5]], 1e-7)
        close(rl.covariance(lambda: losses().sum(), [x]), torch.eye(2) / 4, 1e-6)

    def test_minimize_each_refuses_that(self):
        x, losses = self.ridge()
        with pytest.raises(ValueError, match="use_reentrant=False"):
            rl.minimize_each(losses, [x])

    @pytest.mark.parametrize("function", [rl.minimize, rl.minimize_each])
    def test_inference_mode_is_named(self, function):
        x = parameter([0.0])
        with torch.inference_mode(), pytest.raises(ValueError, match="inference_mode"):
            function(lambda: (x - 1).square(), [x])

    def test_a_start_that_is_a_conjugate_view(self):
        z, target = nn.Parameter(normal(3, 2, dtype=torch.complex128).mH), 1 - 2j
        rl.minimize(lambda: (z - target).abs().square().sum(), [z])
        close(z, target)


class TestWhatConvergedMeans:
    @pytest.mark.parametrize("space", [geoopt.PoincareBall, geoopt.Lorentz])
    def test_not_a_point_that_the_wall_holds(self, space):
        def fit(dtype):
            manifold = space().to(dtype)
            x = parameter(manifold.projx(torch.full((3,), 0.1, dtype=dtype)), manifold)
            return rl.minimize(lambda: (manifold.dist0(x) - 7) ** 2, [x])

        with pytest.warns(rl.OptimizationWarning, match="wall.*float64"):
            assert fit(F32).status == "step_too_small"
        assert fit(F64).converged

    @pytest.mark.parametrize("function", [rl.minimize, rl.minimize_each])
    def test_a_loss_on_grassmann_must_not_depend_on_the_basis(self, function):
        x, target = parameter(orthonormal(1, 5, 2), rl.manifolds.Grassmann()), normal(5, 2, seed=1)
        with pytest.raises(ValueError, match="span.*Stiefel"):
            function(lambda: (x - target).square().sum((1, 2)), [x])
        close(x, orthonormal(1, 5, 2), 0)

    @pytest.mark.parametrize(("offset", "error"), [(0, 0.01), (30, 0.03), (3000, 0.1)])
    def test_not_a_tolerance_that_a_wrong_gradient_misses(self, offset, error):
        x = parameter([0.0] * 8, dtype=F32)
        x.register_hook(lambda gradient: gradient + error * (1e7 * x.detach()).sin())
        with pytest.warns(rl.OptimizationWarning, match="gradient may not match"):
            report = solve(rl.RiemannianLBFGS, lambda x: bowl(x) + offset, x, tolerance_grad=2e-3)
        assert report.status in ("search_failed", "step_too_small")

    @pytest.mark.parametrize("tolerance", [1e-5, 1e-7, 1e-9])
    @pytest.mark.parametrize("offset", [0, 30, 3000])
    def test_but_a_tolerance_below_a_right_gradients_rounding(self, offset, tolerance):
        a, b = 30 * normal(60, 8, dtype=F32), normal(60, seed=1, dtype=F32)
        x = parameter([1.0] * 8, dtype=F32)

        def loss(x):
            return (a @ x - b).square().mean() + offset

        assert solve(rl.RiemannianLBFGS, loss, x, tolerance_grad=tolerance).converged

    def test_a_met_tolerance_counts_one_idle_iteration(self):
        x = parameter(normal(3))
        optimizer, counts = rl.RiemannianLBFGS([x], max_iter=99, tolerance_grad=1e-3), []
        for _ in range(3):
            optimizer.step(Closure(bowl, x))
            counts.append(optimizer.state[x]["n_iter"])
        assert counts[1] == counts[2] == counts[0] + 1

    def test_entropic_transport_reaches_sinkhorns_plan(self):
        cost = normal(8, 8).sigmoid()
        best = (-cost / 0.1).exp()
        for _ in range(2000):
            best = nn.functional.normalize(nn.functional.normalize(best, 1, 0), 1, 1)
        plan = parameter(torch.full_like(cost, 1 / 8), geoopt.BirkhoffPolytope())
        rl.minimize(lambda: (plan * (cost + 0.1 * plan.log())).sum(), [plan], tolerance_grad=1e-6)
        close(plan, best, 1e-4)


class TestManyProblems:
    def test_a_clamp_is_refused_before_any_member_crosses_it(self):
        x, targets = parameter([[1.0], [1.0]]), torch.tensor([[-1.0], [2.0]])
        with pytest.raises(ValueError, match="changes the parameters"):
            rl.minimize_each(lambda: (x.data.clamp_(min=0) is None) + (x - targets)[:, 0] ** 2, [x])
        assert x.min() >= 0

    def test_a_budget_that_exceptions_have_used_up_is_an_error(self):
        data = 1 + 0.2 * normal(300, 20)
        x = parameter(torch.tensor([0.0, 1.0], dtype=F64).repeat(300, 1))

        def losses():
            return -torch.distributions.Normal(x[:, :1], x[:, 1:], True).log_prob(data).mean(1)

        with pytest.raises(ValueError, match="Box.*validate_args"):
            rl.minimize_each(losses, [x])


class TestBatchNorm:
    @pytest.mark.parametrize("momentum", [0.1, None])
    @pytest.mark.parametrize("is_named", [False, True])
    def test_its_statistics_are_those_of_the_fit(self, is_named, momentum):
        """The first trial makes the shift negative, and the layer's input NaN."""
        norm, shift = nn.BatchNorm1d(1, momentum=momentum, dtype=F64), parameter(0.3)
        inputs = normal(64, 1).sigmoid() ** 4

        def loss():
            return (norm((inputs + shift).log()) - (inputs + 0.02).log()).square().mean()

        rl.minimize(loss, [shift, *norm.parameters()], model=norm if is_named else None)
        close(shift, 0.02, 1e-6)
        close(norm.running_mean, (inputs + 0.02).log().mean(), 1e-5)
        close(norm.running_var, (inputs + 0.02).log().var(), 1e-5)


def test_error_bars_beyond_float32_are_refused():
    def errors(dtype):
        powers = torch.vander(torch.linspace(0.1, 1, 1000, dtype=F64), 5)
        b = parameter([1.0] * 5, dtype=dtype)
        covariance = rl.covariance(lambda: (powers.to(dtype) @ (b - 1)).square().sum() / 2, [b])
        return covariance / (powers.T @ powers).inverse()

    close(errors(F64), 1, 1e-6)
    with pytest.raises(ValueError, match="float64"):
        errors(F32)


def test_weight_decay_acts_within_bounds():
    x = parameter([0.5, 0.5], rl.manifolds.Box(0, math.inf))
    rl.minimize(lambda: (x - torch.tensor([2, -2])).square().sum() / 2, [x], weight_decay=3)
    close(x, [0.5, 0])


def test_constrain_keeps_ties_and_hooks():
    layer, other = nn.Linear(3, 2), nn.Linear(3, 2)
    other.weight = layer.weight
    layer.weight.register_hook(torch.zeros_like)
    rl.nn.constrain(layer, "weight", geoopt.Sphere()).weight.sum().backward()
    assert other.weight is layer.weight and not layer.weight.grad.any()


class TestSizes:
    def test_an_exact_subproblem_is_refused_at_once(self):
        with pytest.raises(ValueError, match='5,000.*"cg"'):
            rl.RiemannianTrustRegion([parameter(torch.zeros(5001))], subproblem="exact")

    def test_a_history_without_a_practical_limit_grows_as_it_fills(self):
        def end_with(history_size):
            x, curvature = parameter(normal(300)), torch.logspace(0, 5, 300, dtype=F64)
            options = {"history_size": history_size, "max_iter": 140, "initial_scale": 1}
            solve(rl.RiemannianLBFGS, lambda x: curvature @ x.square(), x, **options)
            return x

        assert torch.equal(end_with(10**7), end_with(200))
        assert not torch.equal(end_with(10**7), end_with(128))


class TestMisuse:
    @pytest.mark.parametrize("method", [rl.LineSearchAdam, rl.RiemannianLBFGS])
    def test_a_checkpoint_of_something_else(self, method):
        def optimizer(**options):
            layer = rl.nn.constrain(nn.Linear(3, 3), "weight", geoopt.Sphere(), **options)
            return method(layer.parameters())

        with pytest.raises(ValueError, match="the model's"):
            optimizer().load_state_dict(nn.Linear(3, 3).state_dict())
        with pytest.raises(ValueError, match=r"axes \[0\].*axes \[1\]"):
            optimizer(dim=0).load_state_dict(optimizer().state_dict())

    def test_a_parameter_that_overlaps_itself(self):
        rl.RiemannianLBFGS([nn.Parameter(torch.zeros(6).unfold(0, 2, 3))])
        with pytest.raises(ValueError, match="its own entries"):
            rl.RiemannianLBFGS([nn.Parameter(torch.zeros(6).unfold(0, 3, 1))])

    @pytest.mark.parametrize("option", ["process_group", "callback"])
    def test_an_option_of_the_wrong_type(self, option):
        x = parameter([0.0])
        with pytest.raises(ValueError, match=option):
            rl.minimize(lambda: bowl(x), [x], **{option: 2})

    def test_an_entry_of_a_searchs_memory_that_cannot_be_saved(self):
        class Remembering(rl.Armijo):
            def search(self, line):
                line.memory["visited"] = [{1.0}]
                return super().search(line)

        optimizer = rl.RiemannianGD([x := parameter([0.0])], line_search=Remembering())
        optimizer.step(Closure(bowl, x))
        with pytest.raises(ValueError, match="'visited'.*set"):
            optimizer.state_dict()

    def test_a_pickle_that_has_lost_its_process_group(self):
        optimizer = rl.RiemannianLBFGS([parameter([0.0])])
        optimizer.process_group = "a group"
        assert copy.deepcopy(optimizer).process_group == "a group"
        loaded = pickle.loads(pickle.dumps(optimizer))
        assert loaded.process_group == GroupHandle.LOST
        with pytest.raises(ValueError, match="optimizer.process_group"):
            loaded.step(Closure(bowl, *loaded.param_groups[0]["params"]))
