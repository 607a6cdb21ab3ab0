"""What several directions share, against its formula written out plainly."""

import geoopt
import pytest
import torch
from helpers import (
    F64,
    OPTIMIZERS,
    Closure,
    close,
    definite,
    gradient_of,
    iterates,
    parameter,
    solve,
    unit,
)
from plain_methods import (
    DENSE,
    FIXED,
    LBFGS,
    STEP,
    N,
    both_quasi_newton,
    by_matrix,
    convex,
    hessian,
    identity,
    plain_lbfgs,
    quadratic,
    start,
)

import torch_riemls as rl

BETAS = ["fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan", "hager_zhang"]


def test_a_preconditioner_defines_the_initial_operator():
    p = definite(N, seed=5) / 5
    got = iterates(LBFGS, convex, start(), 8, preconditioner=by_matrix(p), **FIXED)
    close(got, plain_lbfgs(convex, start(), 8, p=p))
    for inverse in (True, False):
        options = {"update": rl.BFGS(inverse), "preconditioner": by_matrix(p), **FIXED}
        close(iterates(DENSE, convex, start(), 2, **options), got[:3])


@both_quasi_newton
def test_the_cautious_rule_skips_the_pairs_that_theta_says(method):
    def theta(norm):
        return norm

    options = {"initial_scale": None, **FIXED}
    wanted = plain_lbfgs(
        convex, start(), 10, scale=None, keeps=lambda s, y, g: s @ y / (s @ s) >= theta(g.norm())
    )
    close(iterates(method, convex, start(), 10, cautious=theta, **options), wanted)
    report = solve(method, convex, parameter(start()), max_iter=10, cautious=theta, **options)
    assert 0 < report.skipped_updates < 10


@both_quasi_newton
def test_the_default_theta_is_a_ten_thousandth_of_the_gradient(method):
    def skips(curvature):
        def loss(x):
            return (x + curvature * x * x / 2).sum()

        return solve(method, loss, parameter([0.0]), max_iter=1, cautious=True, **FIXED)

    assert [skips(c).skipped_updates for c in (0.9e-4, 1.1e-4)] == [1, 0]


@both_quasi_newton
def test_pairs_of_negative_curvature_are_never_stored(method):
    def wells(x):
        return (x.square() - 1).square().sum() / 4

    x = 0.1 * start()
    got = iterates(method, wells, x, 8, initial_scale=None, **FIXED)
    close(got, plain_lbfgs(wells, x, 8, scale=None))
    close(got[2], got[1] - STEP * gradient_of(wells, got[1]))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (LBFGS, {}),
        *(
            (DENSE, {"update": rule(inverse)})
            for rule in (rl.BFGS, rl.DFP)
            for inverse in (True, False)
        ),
        *((rl.RiemannianCG, {"beta": beta}) for beta in BETAS),
    ],
)
def test_exact_searches_end_in_n_steps_on_a_quadratic(method, options):
    points = iterates(method, quadratic, start(), N, line_search="exact", **options)
    assert points[N].norm() < 1e-9 < 1e-4 < points[N - 1].norm()


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_the_inverse_hessian_gives_newtons_first_step(method):
    got = iterates(method, quadratic, start(), 1, preconditioner=by_matrix(hessian().inverse()))
    close(got[1], 0)


def test_preconditioned_gradient_descent_is_newtons_method():
    def newton(points, vectors):
        return [
            torch.linalg.solve(torch.autograd.functional.hessian(convex, points[0]), vectors[0])
        ]

    points = iterates(rl.RiemannianGD, convex, 0.3 * start(), 3, preconditioner=newton)
    for x, following in zip(points, points[1:], strict=False):
        close(following, x - newton([x], [gradient_of(convex, x)])[0])


@pytest.mark.parametrize("strategy", ["direct", "inverse", "alternating"])
def test_barzilai_borwein_steps_use_transported_secants(strategy):
    sphere, x, step = geoopt.Sphere(), unit(N), 0.1
    points = [x]
    for k in range(6):
        g = sphere.proju(x, gradient_of(quadratic, x))
        x = sphere.retr(x, -step * g)
        s, y = sphere.proju(x, -step * g), sphere.proju(x, gradient_of(quadratic, x) - g)
        direct = strategy == "direct" or (strategy == "alternating" and k % 2 == 0)
        step = (
            1.5 if s @ y <= 0 else (s @ s / (s @ y) if direct else s @ y / (y @ y)).clamp(0.7, 1.5)
        )
        points.append(x)
    search = rl.Nonmonotone(strategy, bounds=(0.7, 1.5), initial_step=0.1)
    options = {"line_search": search, "transport": "manifold"}
    close(iterates(rl.RiemannianGD, quadratic, unit(N), 6, sphere, **options), torch.stack(points))


def test_nonmonotone_tries_a_quasi_newton_step_in_full():
    report = solve(LBFGS, convex, parameter(start()), max_iter=4, line_search="nonmonotone")
    assert (report.step_size, report.evaluations) == (1, 5)


def test_momentum_joins_in_on_a_new_batch():
    x, slopes = parameter([0.0, 0.0]), torch.tensor([[1.0, 0], [1, 1], [-1, 0]], dtype=F64)
    search = rl.StochasticArmijo(growth=1, momentum=0.5, initial_step=1)
    optimizer, moves = rl.RiemannianGD([x], line_search=search), []
    for slope in slopes:
        before = x.detach().clone()
        optimizer.step(Closure(lambda x, slope=slope: slope @ x + 9, x))
        moves.append(x.detach() - before)
    close(torch.stack(moves), [[-1, 0], [-1.5, -1], [1, -0.5]])  # the last sheds its uphill part


class TestDirectionsThatClimb:
    class Negates(rl.UpdateRule):
        def update(self, matrix, s, y):
            return -2 * identity()

    def run(self, nondescent):
        options = {"update": self.Negates(), "initial_scale": None, "nondescent": nondescent}
        x = parameter(start())
        optimizer = DENSE([x], max_iter=3, initial_operator=identity() / 2, **options, **FIXED)
        closure = Closure(convex, x)
        optimizer.step(closure)
        assert optimizer.report.nondescent_directions == 2
        (before,), (after,) = closure.points[1:3]
        return ((after - before) / (STEP * gradient_of(convex, before))).tolist()

    @pytest.mark.parametrize(
        ("answer", "factor"), [("reset", -0.5), ("gradient", -1), ("ignore", 2)]
    )
    def test_each_answer(self, answer, factor):
        assert self.run(answer) == pytest.approx([factor] * N)

    def test_warn_keeps_the_direction_and_warns_once(self):
        with pytest.warns(rl.OptimizationWarning, match="does not descend") as caught:
            assert self.run("warn") == pytest.approx([2] * N)
        assert len(caught) == 1

    @pytest.mark.parametrize("method", OPTIMIZERS)
    def test_a_preconditioner_that_climbs_is_survived(self, method):
        x = parameter(start())
        report = solve(method, convex, x, preconditioner=by_matrix(-identity()))
        assert report.nondescent_directions > 0
        close(x, 0)
