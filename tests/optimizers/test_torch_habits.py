"""Options and state that code written for torch's optimizers relies on."""

import geoopt
import pytest
import torch
from helpers import (
    OPTIMIZERS,
    Closure,
    bowl,
    close,
    gradient_of,
    normal,
    parameter,
    rosenbrock,
    solve,
    unit,
)

import torch_riemls as rl

every_optimizer = pytest.mark.parametrize("method", OPTIMIZERS)


class TestCounts:
    def test_they_equal_torchs(self):
        counts = []
        for method in (rl.RiemannianLBFGS, torch.optim.LBFGS):
            x = parameter([-1.2, 1.0])
            optimizer = method([x], max_iter=4, max_eval=99, line_search_fn="strong_wolfe")
            closure = Closure(rosenbrock, x)
            for _ in range(3):
                optimizer.step(closure)
            for state in (optimizer.state[x], optimizer.state_dict()["state"][0]):
                counts.append((state["n_iter"], state["func_evals"] - closure.calls))
        assert counts == 4 * [(12, 0)]

    @every_optimizer
    def test_they_resume(self, method):
        x = parameter([-1.2, 1.0])
        first, second, closure = method([x], max_iter=2), method([x]), Closure(rosenbrock, x)
        first.step(closure)
        second.load_state_dict(first.state_dict())
        second.step(closure)
        assert second.state[x] == {"n_iter": 4, "func_evals": closure.calls}

    @pytest.mark.parametrize("growth", [0, 1])
    def test_a_loop_that_watches_n_iter_ends(self, growth):
        """DeepXDE has stopped at either growth, in different releases."""
        x = parameter(normal(5))
        optimizer, counts = rl.RiemannianLBFGS([x], max_iter=100), [0]
        for _ in range(3):
            optimizer.step(Closure(lambda x: bowl(x) + x.exp().sum(), x))
            counts.append(optimizer.state[x]["n_iter"])
        assert growth in (counts[2] - counts[1], counts[3] - counts[2])

    def test_clearing_the_state_starts_afresh(self):
        x = parameter([-1.2, 1.0])
        optimizer = rl.RiemannianLBFGS([x], max_iter=3)
        optimizer.step(Closure(rosenbrock, x))
        optimizer.state.clear()
        twin = parameter(x)
        optimizer.step(Closure(rosenbrock, x))
        solve(rl.RiemannianLBFGS, rosenbrock, twin, max_iter=3)
        assert torch.equal(x, twin) and optimizer.state[x]["n_iter"] == 3


@every_optimizer
class TestWeightDecay:
    @pytest.mark.parametrize("sign", [1, -1])
    def test_it_gives_the_ridge_solution(self, method, sign):
        a, b, x = normal(9, 4), normal(9, seed=1), parameter(normal(4))

        def loss(x):
            return sign * (a @ x - b).square().sum() / 2

        report = solve(method, loss, x, weight_decay=3, maximize=sign < 0)
        close(x, torch.linalg.solve(a.T @ a + 3 * torch.eye(4), a.T @ b), 1e-7)
        close(report.loss, loss(x) + sign * 3 * x @ x / 2)
        close(x.grad, gradient_of(loss, x))

    def test_each_group_has_its_own_and_manifolds_have_none(self, method):
        a, b, z = parameter([0.0]), parameter([0.0]), parameter(torch.zeros(1, dtype=torch.cdouble))
        h = parameter([0.0], geoopt.PoincareBall())
        groups = [{"params": [a], "weight_decay": 0}, {"params": [b, h, z]}]
        optimizer = method(groups, max_iter=500, weight_decay=2)

        def loss(a, b, h, z):
            return (torch.cat([a, b, h, z.real, z.imag]) - 0.5).square().sum()

        optimizer.step(Closure(loss, a, b, h, z))
        close(torch.cat([a, b, h, z.real, z.imag]), [0.5, 0.25, 0.5, 0.25, 0.25], 1e-7)

    def test_a_negative_one_is_refused(self, method):
        with pytest.raises(ValueError, match="weight_decay"):
            method([parameter([1.0])], weight_decay=-1)


@every_optimizer
@pytest.mark.parametrize("option", [{"momentum": 0.9}, {"betas": (0.9, 0.99)}, {"stop": 1}])
def test_a_group_option_that_would_be_ignored_is_refused(method, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        method([{"params": [parameter([1.0])], **option}])
    method([{"params": [parameter([1.0])], "name": "head", "momentum": 0}])


@every_optimizer
def test_an_unknown_keyword_names_the_users_class(method):
    mine = type("Mine", (method,), {})
    with pytest.raises(TypeError, match="Mine got .* 'max_iters'. Did you mean 'max_iter'"):
        mine([parameter([1.0])], max_iters=5)


@every_optimizer
class TestSharedStorage:
    @pytest.mark.parametrize("view", [lambda t: t, lambda t: t.T, lambda t: t[2:, 1]])
    def test_an_overlap_is_refused_by_name(self, method, view):
        values = normal(4, 4)
        params = [parameter([1.0]), torch.nn.Parameter(values), torch.nn.Parameter(view(values))]
        with pytest.raises(ValueError, match="Parameter 2 .* shares storage with Parameter 1"):
            method(params)

    def test_interleaved_views_are_solved(self, method):
        values = normal(3, 2)
        columns = [torch.nn.Parameter(column) for column in values.T]
        solve(method, lambda a, b: bowl(a) + bowl(-b), *columns)
        close(values, [1, -1], 1e-7)


@every_optimizer
def test_a_frozen_model_is_skipped(method):
    x = parameter(unit(3), geoopt.Sphere()).requires_grad_(False)
    assert solve(method, bowl, x).status == "skipped"
    assert rl.minimize(lambda: bowl(x), [x], method=method).status == "skipped"
    assert torch.equal(x, unit(3))


@every_optimizer
def test_a_step_that_can_never_move_says_so_once(method):
    x = parameter(normal(3))
    optimizer = method([x], max_eval=1)
    with pytest.warns(rl.OptimizationWarning, match="no step can ever move") as caught:
        for _ in range(3):
            optimizer.step(Closure(bowl, x))
    assert len(caught) == 1 and torch.equal(x, normal(3))


@every_optimizer
def test_a_closure_that_returns_nothing_is_refused(method):
    x = parameter(normal(3))
    with pytest.raises(ValueError, match="returned None"):
        method([x]).step(lambda: bowl(x).backward())
    assert torch.equal(x, normal(3))
