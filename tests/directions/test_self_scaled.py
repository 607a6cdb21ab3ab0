"""The self-scaled rules against their formulas, and what any rule may expect of the optimizer."""

import copy
import math

import geoopt
import pytest
import torch
from helpers import (
    F64,
    Closure,
    close,
    definite,
    gradient_of,
    iterates,
    mixed_problem,
    normal,
    parameter,
    rosenbrock,
    solve,
    unit,
)
from plain_methods import DENSE, FIXED, STEP, N, bfgs, convex, hessian, identity, quadratic, start
from torch.utils._python_dispatch import TorchDispatchMode

import torch_riemls as rl
from torch_riemls.directions.updates import apply_rule


def scaled_bfgs(h, s, y):
    """In the direct form: BFGS applied to τB."""
    b = h.inverse()
    return bfgs(min(1, s @ y / (s @ b @ s)) * b, s, y).inverse()


def scaled_broyden(matrix, s, y):
    """In the direct form, where θ is the factor of Broyden's family."""
    direct, n = matrix.inverse(), len(s)
    b, h = s @ direct @ s / (s @ y), y @ matrix @ y / (s @ y)
    a = b * h - 1
    low, high = min(1, h * (1 - math.sqrt(a / (1 + a)))), min(1, 1 / b)
    theta = max((low - 1) / a, min(1 / low, (1 - b) / b))
    sigma = 1 + a * theta
    root = abs(sigma) ** (1 / (1 - n))
    tau = min(high * root, sigma) if theta <= 0 else high * min(root, 1 / theta)
    w = y / (s @ y) - direct @ s / (s @ direct @ s)
    blend = theta * tau * (s @ direct @ s) * torch.outer(w, w)
    return (bfgs(tau * direct, s, y) + blend).inverse()


FORMULAS = {rl.SelfScaledBFGS: scaled_bfgs, rl.SelfScaledBroyden: scaled_broyden}
BUILT_IN = [rl.BFGS(), rl.DFP(), rl.SR1(), rl.Broyden("davidon"), *(rule() for rule in FORMULAS)]


@pytest.mark.parametrize("rule", FORMULAS)
class TestSelfScaled:
    def test_one_update_follows_the_formula(self, rule):
        for seed in range(40):  # these scales reach each branch of θ and τ
            matrix = definite(N, seed, 1.5 + seed % 7) * 1.3 ** (seed - 20) / 3
            s = normal(N, seed=seed)
            y = definite(N, seed + 1, 2 + seed % 3) @ s
            updated = rule().update(matrix, s, y)
            close(updated, FORMULAS[rule](matrix, s, y))
            close(updated @ y, s)

    @pytest.mark.parametrize("scale", ["default", None, 3.0])
    def test_the_iterates_follow_the_formula(self, rule, scale):
        factor = 3.0 if scale == 3 else 1.0
        points, h = [start()], factor * identity()
        for k in range(8):
            g = gradient_of(convex, points[-1])
            s = -STEP * h @ g
            points.append(points[-1] + s)
            y = gradient_of(convex, points[-1]) - g
            h = FORMULAS[rule](h * (s @ y) / (y @ y) if k == 0 and scale else h, s, y)
        got = iterates(DENSE, convex, start(), 8, update=rule(), initial_scale=scale, **FIXED)
        close(got, torch.stack(points))

    @pytest.mark.parametrize("curvature", [0.25, 1.0, 4.0])
    def test_a_pair_along_an_eigenvector_gives_the_limit(self, rule, curvature):
        s, nudge = normal(N), 1e-5 * normal(N, seed=1)
        nearby = FORMULAS[rule](identity(), s, curvature * s + nudge)
        close(rule().update(identity(), s, curvature * s), nearby, 1e-3)

    def test_one_dimension_is_the_secant_method(self, rule):
        one = torch.ones(1, dtype=F64)
        close(rule().update(7 * one[None], 3 * one, 2 * one), 1.5)
        x = parameter([2.0], dtype=torch.float32)
        assert solve(DENSE, lambda x: (x - 1).cosh().sum(), x, update=rule()).converged
        close(x, 1, 1e-3)

    def test_negative_curvature_is_skipped(self, rule):
        assert rule().update(identity(), start(), -start()) is None

    def test_the_users_search_wins_over_the_rules(self, rule):
        def first_trial(**options):
            return DENSE([parameter(start())], update=rule(), **options).line_search.initial_step

        assert (first_trial(), first_trial(line_search="strong_wolfe")) == ("interpolated", None)

    def test_it_solves_a_problem_on_manifolds(self, rule):
        params, loss = mixed_problem()
        report = solve(DENSE, loss, *params, update=rule())
        assert report.converged and report.grad_norm < 1e-6
        close(solve(rl.RiemannianLBFGS, loss, *params).loss, report.loss)

    def test_rounding_does_not_grow_into_asymmetry(self, rule):
        matrix = identity()
        for seed in range(600):  # a Hessian that keeps changing, so that τ is often below 1
            s = normal(N, seed=seed)
            matrix = rule().update(matrix, s, definite(N, seed, 4) @ s)
        assert (matrix - matrix.T).norm() < 1e-10 * matrix.norm()


@pytest.mark.parametrize("rule", BUILT_IN, ids=repr)
class TestInPlace:
    def test_a_direct_call_leaves_its_arguments(self, rule):
        given = definite(N, seed=2), start(), hessian() @ start()
        copies = [each.clone() for each in given]
        assert not torch.equal(rule.update(*given), copies[0])
        assert all(map(torch.equal, given, copies))

    def test_a_saved_state_is_left_alone_and_resumes(self, rule):
        def run(optimizer, params):
            optimizer.param_groups[0]["max_iter"] = 8
            optimizer.step(Closure(loss, *params))
            return params

        params, loss = mixed_problem()
        optimizer = DENSE(params, max_iter=3, update=rule)
        optimizer.step(Closure(loss, *params))
        state, saved_params = optimizer.state_dict(), copy.deepcopy(params)
        wanted = run(optimizer, params)
        for in_inference_mode in (False, True):
            optimizer = DENSE(params := copy.deepcopy(saved_params), update=rule)
            with torch.inference_mode(in_inference_mode):
                optimizer.load_state_dict(state)
            assert all(map(torch.equal, run(optimizer, params), wanted))

    def test_a_run_allocates_one_matrix_for_each_start(self, rule):
        n, storages = 300, []

        class Watch(TorchDispatchMode):
            def __torch_dispatch__(self, function, types, args=(), kwargs=None):
                result = function(*args, **kwargs or {})
                if torch.is_tensor(result) and result.numel() >= n * n:
                    storages.append(result)  # kept, so that no address is used twice
                return result

        params = [parameter(part) for part in (0.1 * normal(n)).chunk(2)]
        with Watch():
            report = solve(
                DENSE, lambda *x: rosenbrock(torch.cat(x)), *params, max_iter=7, update=rule
            )
        starts = 1 + report.nondescent_directions
        assert report.iterations == 7 and starts <= 2
        assert len({each.untyped_storage().data_ptr() for each in storages}) == starts


class TestOwnRules:
    @pytest.mark.parametrize("inverse", [True, False])
    @pytest.mark.parametrize("scale", ["auto", None, 2.0])
    def test_a_rule_gets_bs(self, inverse, scale):
        errors = []

        class Checks(rl.UpdateRule):
            def update_in_place(self, matrix, s, y, bs):
                wanted = torch.linalg.solve(matrix, s) if inverse else matrix @ s
                errors.append((bs - wanted).norm() / wanted.norm())
                return rl.BFGS(inverse).update_in_place(matrix, s, y, None)

        def loss(x, b):
            return quadratic(x) + (10 * b - x).pow(4).sum()

        params = parameter(unit(N), geoopt.Sphere()), parameter(start())
        solve(DENSE, loss, *params, max_iter=20, update=Checks(inverse), initial_scale=scale)
        assert len(errors) >= 19 and max(errors) < 1e-6

    def test_a_subclass_that_overrides_update_is_called(self):
        seen = []

        class Halves(rl.BFGS):
            def update(self, matrix, s, y):
                seen.append((matrix, matrix.clone()))
                return super().update(matrix, s, y) / 2

        class Plain(rl.UpdateRule):
            def update(self, matrix, s, y):
                return bfgs(matrix.inverse(), s, y).inverse() / 2

        close(*(iterates(DENSE, convex, start(), 5, update=r(), **FIXED) for r in (Halves, Plain)))
        assert len(seen) == 5 and all(torch.equal(*pair) for pair in seen)

    def test_a_rule_must_define_a_method_and_say_what_it_did(self):
        class Silent(rl.UpdateRule):
            def update_in_place(self, matrix, s, y, bs):
                pass

        class ReturnsARow(rl.UpdateRule):
            def update(self, matrix, s, y):
                return s

        with pytest.raises(TypeError, match="matrix's shape"):
            apply_rule(ReturnsARow(), identity(), start(), start(), None)
        with pytest.raises(ValueError, match="must define update"):
            DENSE([parameter(start())], update=rl.UpdateRule())
        with pytest.raises(TypeError, match="must return True"):
            apply_rule(Silent(), identity(), start(), start(), None)


def test_a_device_without_float64_is_refused():
    class OnMps(torch.nn.Parameter):
        device = torch.device("mps")

    with pytest.raises(ValueError, match="float64.*RiemannianLBFGS"):
        DENSE([OnMps(torch.zeros(3))])
