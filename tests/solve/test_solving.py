"""Answers against closed forms and SciPy, and how a run ends."""

import geoopt
import pytest
import scipy.linalg
import scipy.optimize
import torch
from classics import CLASSICS
from helpers import (
    F32,
    F64,
    OPTIMIZERS,
    SEARCHES,
    Closure,
    close,
    covering,
    definite,
    gradient_of,
    mixed_problem,
    normal,
    orthonormal,
    parameter,
    rosenbrock,
    solve,
    unit,
)

import torch_riemls as rl

LBFGS, DENSE = rl.RiemannianLBFGS, rl.RiemannianQuasiNewton
RULES = [
    rule
    for inverse in (True, False)
    for rule in (
        rl.BFGS(inverse),
        rl.DFP(inverse),
        rl.SR1(inverse=inverse),
        rl.Broyden(0.5, inverse),
        rl.Broyden("davidon", inverse),
    )
]
BETAS = ["fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan", "hager_zhang"]
TRANSPORTS = ["auto", "manifold"]
METHODS = [
    (LBFGS, {}),
    (rl.RiemannianGD, {}),
    *((DENSE, {"update": rule}) for rule in RULES),
    *((rl.RiemannianCG, {"beta": beta}) for beta in BETAS),
]


def eigenvector():
    a = definite(8)
    return parameter(unit(8, seed=2), geoopt.Sphere()), lambda x: x @ a @ x, 1.0


def brockett():
    a, weights = definite(6), torch.tensor([3.0, 2, 1], dtype=F64)
    x = parameter(orthonormal(6, 3, seed=2), geoopt.Stiefel())
    return x, lambda x: (x * (a @ x) * weights).sum(), torch.linalg.eigvalsh(a)[:3] @ weights


def midpoint():
    """The mean of two matrices is halfway along their geodesic."""
    ends = torch.stack([definite(4), definite(4, seed=1, condition=50)])
    whiten = torch.linalg.cholesky(ends).inverse()
    logs = torch.tensor(scipy.linalg.eigvalsh(*ends.cpu().numpy())).log()

    def loss(x):
        return torch.linalg.eigvalsh(whiten @ x @ whiten.mT).log().square().sum()

    return parameter(ends.sum(0), geoopt.SymmetricPositiveDefinite()), loss, logs.square().sum() / 2


@covering(3, solver=METHODS, problem=[eigenvector, brockett, midpoint], transport=TRANSPORTS)
def test_every_method_matches_closed_forms(solver, problem, transport):
    (method, options), (x, loss, optimum) = solver, problem()
    report = solve(method, loss, x, transport=transport, tolerance_grad=1e-6, **options)
    assert report.converged
    assert report.loss == pytest.approx(float(optimum), abs=1e-10)


@pytest.mark.parametrize(
    "search", [*SEARCHES, rl.Constant(0.03), rl.Decreasing(0.05, exponent=0.1)]
)
@pytest.mark.parametrize("method", OPTIMIZERS)
def test_every_rule_works_with_every_optimizer(method, search):
    x, loss, optimum = eigenvector()
    report = solve(method, loss, x, line_search=search, tolerance_grad=1e-5)
    assert report.converged
    assert report.loss == pytest.approx(optimum, abs=1e-8)


@pytest.mark.cpu_only
@pytest.mark.parametrize("method", [LBFGS, DENSE])
@pytest.mark.parametrize("name", CLASSICS)
def test_classical_problems_end_at_least_as_low_as_scipys_bfgs(name, method):
    residuals, start = CLASSICS[name]

    def loss(x):
        return residuals(x).square().sum()

    def for_scipy(x):
        return loss(torch.tensor(x)).item(), gradient_of(loss, torch.tensor(x)).numpy()

    theirs = scipy.optimize.minimize(for_scipy, start, jac=True, method="BFGS").fun
    x = parameter(start)
    report = rl.minimize(lambda: loss(x), [x], method=method)
    assert report.converged
    assert report.loss <= theirs * (1 + 1e-9) + 1e-20


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_a_product_in_float32_agrees_with_float64(method):
    reports = [solve(method, p[1], *p[0], max_iter=3000) for p in map(mixed_problem, (F32, F64))]
    assert all(report.converged for report in reports)
    assert reports[0].loss == pytest.approx(reports[1].loss, rel=1e-4)


def test_slopes_carry_float32_past_the_losss_rounding():
    a, x = definite(10, condition=100).float(), parameter(normal(10), dtype=F32)
    solve(LBFGS, lambda x: 1e4 + (x - 1) @ a @ (x - 1), x)
    close(x, 1, 1e-6)  # the loss alone resolves 3e-2


class TestReport:
    def test_it_describes_the_accepted_point(self):
        x = parameter([-1.2, 1.0])
        optimizer, closure = LBFGS([x], max_iter=5), Closure(rosenbrock, x)
        assert optimizer.report.status == "not_started"
        assert optimizer.step(closure).item() == pytest.approx(24.2)
        report = optimizer.report
        assert (report.status, report.converged, report.iterations) == ("max_iterations", False, 5)
        assert (report.evaluations, report.loss) == (closure.calls, rosenbrock(x).item())
        assert report.grad_norm == pytest.approx(gradient_of(rosenbrock, x).norm().item())
        assert "max_iterations" in str(report) and f"evaluations {closure.calls}" in str(report)

    @pytest.mark.parametrize("method", OPTIMIZERS)
    @pytest.mark.parametrize("cap", [1, 2, 3, 7])
    @pytest.mark.filterwarnings("ignore:.*no step can ever move")
    def test_max_eval_is_a_hard_cap(self, method, cap):
        for options in ({"max_eval": cap}, {"stop": rl.MaxEvaluations(cap) | rl.MaxTime(99)}):
            report = solve(method, rosenbrock, parameter([-1.2, 1.0]), **options)
            assert (report.status, report.evaluations) == ("max_evaluations", cap)

    def test_tolerances_are_absolute(self):
        def run(scale, **options):
            return solve(LBFGS, lambda x: scale * rosenbrock(x), parameter([-1.2, 1.0]), **options)

        assert run(1e-12, tolerance_grad=1e-7).iterations == 0
        assert run(1e-12, tolerance_change=1e-9).iterations == 1
        assert 1e-9 < run(1, tolerance_grad=1e-2).grad_norm <= 1e-2
        assert run(1e-12, tolerance_grad=0, tolerance_change=0).loss < 1e-36

    def test_a_rule_that_does_not_search_costs_one_call(self):
        x = parameter([1.0])
        optimizer = rl.RiemannianGD([x], lr=0.5, line_search=rl.Decreasing(0.5))
        closure = Closure(lambda x: x.square().sum(), x)
        for _ in range(3):
            last = optimizer.step(closure)
        assert (closure.calls, optimizer.report.loss) == (3, last.item())
        close(x, (1 - 0.5) * (1 - 0.5 / 2) * (1 - 0.5 / 3))


class TestWhenASearchFails:
    class Tries(rl.LineSearch):
        def __init__(self, *steps, answer=None):
            self.steps, self.answer = steps, answer

        def search(self, line):
            for step in self.steps:
                line.value(step)
            return self.answer

    def run(self, search, size=1):
        x = parameter([1.0] * size)
        return x, solve(rl.RiemannianGD, lambda x: x @ x / 2, x, max_iter=1, line_search=search)

    def test_the_best_trial_is_taken_with_its_gradient(self):
        x, report = self.run(self.Tries(0.1, 0.8, 5.0, 0.3))
        close(x, 0.2)
        close(x.grad, 0.2)
        assert report.evaluations == 5

    @pytest.mark.parametrize(("size", "evaluations"), [(1, 5), (2**17, 6)])
    def test_an_early_trial_is_evaluated_again_only_if_large(self, size, evaluations):
        x, report = self.run(self.Tries(0.1, 0.8, 5.0, 0.3, answer=0.1), size)
        close(x, 0.9)
        assert report.evaluations == evaluations

    def test_the_memory_is_dropped_and_the_gradient_tried(self):
        class OnlyGradients(rl.LineSearch):
            def search(self, line):
                return None if line.quasi_newton else 1e-3

        x, wanted = parameter([-1.2, 1.0]), torch.tensor([-1.2, 1.0], dtype=F64)
        solve(LBFGS, rosenbrock, x, max_iter=3, line_search=OnlyGradients())
        for _ in range(3):
            wanted = wanted - 1e-3 * gradient_of(rosenbrock, wanted)
        close(x, wanted)

    @pytest.mark.parametrize(
        ("search", "status"),
        [
            (Tries(), "search_failed"),
            (Tries(*range(3, 10**4)), "search_failed"),
            (rl.Armijo(min_step=3), "step_too_small"),
            (rl.Decreasing(1, subtrahend=1), "step_too_small"),
        ],
    )
    def test_else_it_stays_put_and_says_why(self, search, status):
        with pytest.warns(rl.OptimizationWarning):
            x, report = self.run(search)
        assert (x.item(), report.status, report.converged) == (1, status, False)
        assert report.evaluations <= 105

    def test_a_negative_step_is_an_error(self):
        with pytest.raises(ValueError, match="positive step"):
            self.run(self.Tries(answer=-1))

    def test_a_kink_is_not_called_converged(self):
        x = parameter([1.0, 1.0])
        with pytest.warns(rl.OptimizationWarning):
            report = solve(rl.RiemannianGD, lambda x: 9 * (x[0] - x[1] ** 2).abs() + x[1] ** 2, x)
        assert not report.converged and report.loss > 0.1


class TestConvergedIsNeverClaimedFarFromAMinimum:
    @pytest.mark.parametrize("start", [10.0, 1e9])
    def test_at_a_wall(self, start):
        x = parameter([start, start], dtype=F32)
        with pytest.warns(rl.OptimizationWarning):
            report = solve(LBFGS, lambda x: torch.where(x[0] > 5, x @ x, torch.nan + x[0]), x)
        assert not report.converged

    @pytest.mark.parametrize("method", [LBFGS, DENSE])
    def test_below_a_cliff(self, method):
        t = torch.linspace(0, 10, 50, dtype=F64)

        def loss(p):
            return (p[0] * (p[1] * t).exp() + p[2] - 2 * (0.3 * t).exp() - 1).square().mean()

        assert solve(method, loss, parameter([1.0, 3.0, 0.0])).loss < 1e-20

    @pytest.mark.parametrize(("dtype", "scale"), [(F32, 1e5), (F32, 1e7), (F64, 1e12)])
    @pytest.mark.parametrize("method", OPTIMIZERS)
    def test_with_one_unscaled_feature(self, method, dtype, scale):
        features = normal(200, 3, dtype=dtype)
        labels = features.sum(1) + 0.1 * normal(200, seed=1, dtype=dtype)
        inputs = features * torch.tensor([scale, 1, 0.1], dtype=dtype)
        best = (features @ torch.linalg.pinv(features) @ labels - labels).square().mean()
        x = parameter([0.3, -0.2, 0.4], dtype=dtype)
        report = solve(method, lambda x: (inputs @ x - labels).square().mean(), x, max_iter=300)
        assert report.loss < 1.05 * best or report.status == "max_iterations"

    @pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")
    @pytest.mark.parametrize("method", OPTIMIZERS)
    def test_in_a_trough_without_end(self, method):
        assert not solve(method, lambda x: x[0] ** 2 - x[1], parameter([1.0, 2.0])).converged


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_a_search_that_max_eval_cuts_short_is_taken_up_again(method):
    x = parameter([-1.2e-3, 1e-3])
    optimizer = method([x], max_iter=1, max_eval=2)
    for _ in range(150):
        optimizer.step(Closure(lambda x: rosenbrock(1e3 * x), x))
    assert optimizer.report.loss < 4  # from 24.2


@pytest.mark.parametrize("method", [LBFGS, DENSE])
def test_a_parameter_that_no_longer_matters_is_not_chased(method):
    x = parameter([0.0, 0, 1])
    report = solve(method, lambda x: 1 + (x[:2] - 1).square().sum() + 1 / (1 + x[2] ** 2), x)
    assert report.converged and "no longer depends" in report.message
    assert report.loss - 1 < 1e-10 and x[2] < 1e7


def test_a_valley_that_only_slopes_can_follow_is_not_taken_for_drift():
    for seed in range(40):
        x = parameter(normal(2, seed=seed), dtype=F32)
        solve(LBFGS, lambda x: 1e4 + rosenbrock(x), x)
        close(x, 1, 1e-3)
