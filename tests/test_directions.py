"""Each method's iterates, against its formula written out plainly."""

import geoopt
import numpy as np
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
    normal,
    parameter,
    solve,
    unit,
)

import torch_riemls as rl

N, STEP = 6, 0.3
LBFGS, DENSE = rl.RiemannianLBFGS, rl.RiemannianQuasiNewton
FIXED = {"line_search": rl.Constant(STEP)}
both_quasi_newton = pytest.mark.parametrize("method", [LBFGS, DENSE])


def hessian():
    return definite(N, condition=20) / 10


def quadratic(x):
    return x @ hessian() @ x / 2


def convex(x):
    return quadratic(x) + x.cosh().log().sum()


def start():
    return normal(N, seed=3)


def identity():
    return torch.eye(N, dtype=F64)


def two_loop(g, pairs, initial):
    alphas = []
    for s, y in reversed(pairs):
        alphas.append(s @ g / (s @ y))
        g = g - alphas[-1] * y
    r = initial @ g
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        r = r + (alpha - y @ r / (s @ y)) * s
    return r


def plain_lbfgs(loss, x, count, history=100, scale=1.0, p=None, keeps=lambda s, y, g: s @ y > 0):
    points, pairs, p = [x], [], identity() if p is None else p
    for _ in range(count):
        g, gamma = gradient_of(loss, x), scale or 1.0
        if pairs and scale:
            s, y = pairs[-1]
            gamma *= s @ y / (y @ p @ y)
        s = -STEP * two_loop(g, pairs, gamma * p)
        x = x + s
        y = gradient_of(loss, x) - g
        pairs = [*pairs, (s, y)][-history:] if keeps(s, y, g) else pairs
        points.append(x)
    return torch.stack(points)


def by_matrix(p):
    return lambda points, vectors: [p @ vectors[0]]


@pytest.mark.parametrize("history", [1, 3, 100])
@pytest.mark.parametrize("scale", [1.0, 0.5, None])
def test_the_compact_form_equals_the_two_loop_recursion(history, scale):
    got = iterates(LBFGS, convex, start(), 12, history_size=history, initial_scale=scale, **FIXED)
    close(got, plain_lbfgs(convex, start(), 12, history, scale))


def test_the_default_smooths_gamma_after_12_pairs_and_doubles_it_between_20_and_30():
    size = 60
    a, x = definite(size, condition=1e3), normal(size)
    got = iterates(LBFGS, lambda x: x @ a @ x / 2e3, x, 35, **FIXED)
    pairs, gamma = [], 1.0
    for count, point in enumerate(got[1:], 1):
        s = -STEP * two_loop(a @ x / 1e3, pairs, gamma * torch.eye(size, dtype=F64))
        x, y = x + s, a @ s / 1e3
        close(point, x)
        pairs.append((s, y))
        fresh = s @ y / (y @ y) * np.interp(count, [20, 30], [1, 2])
        gamma = max(fresh, (gamma * fresh).sqrt()) if count > 12 else fresh


def test_the_float32_history_of_a_large_problem_gives_the_same_steps_at_any_scale():
    def spread(x):
        return convex(x.view(-1, N).sum(0) / 64)  # 64² copies make this an isometry

    wanted = plain_lbfgs(convex, start(), 8, history=3)
    for scale in (1.0, 1e60):
        x = parameter(start().repeat(64**2) / 64)
        search = rl.Constant(STEP / scale)
        optimizer = LBFGS([x], max_iter=1, history_size=3, line_search=search)
        for _ in range(8):
            optimizer.step(Closure(lambda x, scale=scale: scale * spread(x), x))
            optimizer.line_search = rl.Constant(STEP)
        close(x[:N] * 64, wanted[-1], 1e-4)
        assert optimizer.state_dict()["state"]["riemls"]["memory"]["direction"]["s"].itemsize == 4
    options = {"history_size": 3, "compress_history": False, **FIXED}
    close(iterates(LBFGS, spread, start().repeat(64**2) / 64, 8, **options)[:, :N] * 64, wanted)


@pytest.mark.parametrize("distance", [1e3, 1e6, 1e9])
def test_a_float32_history_sees_a_change_that_is_small_beside_the_gradient(distance):
    target = distance * normal(2**14)
    x = parameter(torch.zeros_like(target))
    solve(LBFGS, lambda x: (x - target).square().sum(), x, max_iter=2, line_search="armijo")
    close(x / distance, target / distance, 1e-3)  # one exact pair makes the second step Newton's


def test_a_history_that_is_swept_in_slabs_gives_the_same_steps(monkeypatch):
    monkeypatch.setattr("torch_riemls.directions.history._CACHED_BYTES", 32)
    size = 101  # the last slab is narrower than the others
    a, x, pairs = definite(size), normal(size), []
    for point in iterates(LBFGS, lambda x: x @ a @ x / 2, x, 8, history_size=3, **FIXED)[1:]:
        s, y = pairs[-1] if pairs else (x, x)
        s = -STEP * two_loop(a @ x, pairs[-3:], s @ y / (y @ y) * torch.eye(size, dtype=F64))
        pairs.append((s, a @ s))
        close(point, x := x + s)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("scale", [2.0**-60, 2.0**-33, 2.0**33, 2.0**60])
def test_the_steps_do_not_depend_on_the_scale_of_the_loss(dtype, scale):
    """At 2^±33 the gradient's norm crosses the bound from which vectors are rescaled."""

    def run(scale):
        x = parameter(start(), dtype=dtype)
        solve(LBFGS, lambda x: scale * convex(x.double()).to(dtype), x, max_iter=6)
        return x

    close(run(scale), run(1.0), 1e-5 if dtype == torch.float32 else 1e-13)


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


def plain_dense(update, count, matrix=None):
    x, b = start(), identity() if matrix is None else matrix
    points = [x]
    for _ in range(count):
        g = gradient_of(convex, x)
        s = -STEP * torch.linalg.solve(b, g)
        x = x + s
        b = update(b, s, gradient_of(convex, x) - g)
        points.append(x)
    return torch.stack(points)


def bfgs(b, s, y):
    return b - torch.outer(b @ s, b @ s) / (s @ b @ s) + torch.outer(y, y) / (s @ y)


def dfp(b, s, y):
    left = identity() - torch.outer(y, s) / (s @ y)
    return left @ b @ left.T + torch.outer(y, y) / (s @ y)


def sr1(b, s, y):
    return b + torch.outer(y - b @ s, y - b @ s) / ((y - b @ s) @ s)


def davidon(matrix, s, y):
    a, b, c = y @ torch.linalg.solve(matrix, y), s @ y, s @ matrix @ s
    phi = b * (a - b) / (a * c - b * b) if b <= 2 * a * c / (a + c) else b / (b - c)
    return (1 - phi) * bfgs(matrix, s, y) + phi * dfp(matrix, s, y)


RULES = {
    "bfgs": (rl.BFGS, bfgs),
    "dfp": (rl.DFP, dfp),
    "sr1": (rl.SR1, sr1),
    "davidon": (lambda inverse: rl.Broyden("davidon", inverse=inverse), davidon),
}


@pytest.mark.parametrize("inverse", [True, False])
@pytest.mark.parametrize("name", RULES)
class TestRules:
    def test_both_forms_follow_the_direct_formula(self, name, inverse):
        make, formula = RULES[name]
        options = {"update": make(inverse=inverse), "initial_scale": None, "nondescent": "ignore"}
        close(
            iterates(DENSE, convex, start(), 8, **options, **FIXED), plain_dense(formula, 8), 1e-7
        )

    def test_both_forms_agree_by_default(self, name, inverse):
        forms = [RULES[name][0](inverse=form) for form in (inverse, not inverse)]
        close(*(iterates(DENSE, convex, start(), 5, update=rule) for rule in forms), 1e-7)

    def test_the_secant_equation(self, name, inverse):
        s = normal(N)
        y = hessian() @ s
        matrix = RULES[name][0](inverse=inverse).update(definite(N, seed=2), s, y)
        close(matrix @ (y if inverse else s), s if inverse else y)
        close(matrix, matrix.T)


def test_a_constant_broyden_factor_blends_the_two_updates():
    def direct(b, s, y):
        return 0.7 * bfgs(b, s, y) + 0.3 * dfp(b, s, y)

    def inverse(b, s, y):
        return (0.3 * bfgs(b, s, y).inverse() + 0.7 * dfp(b, s, y).inverse()).inverse()

    for form, formula in ((False, direct), (True, inverse)):
        options = {"update": rl.Broyden(0.3, inverse=form), "initial_scale": None, **FIXED}
        close(iterates(DENSE, convex, start(), 6, **options), plain_dense(formula, 6))


def test_degenerate_pairs():
    s = normal(N)
    assert rl.SR1(0).update(identity(), s, s) is None
    assert rl.SR1(0.99).update(identity(), s, hessian() @ s) is None
    close(rl.Broyden("davidon").update(identity(), s, 2 * s) @ s, s / 2)


def test_a_users_rule_plugs_in():
    class Own(rl.UpdateRule):
        def update(self, matrix, s, y):
            return dfp(matrix, s, y)

    got = iterates(
        DENSE, convex, start(), 5, update=Own(inverse=False), initial_scale=None, **FIXED
    )
    close(got, plain_dense(dfp, 5))


def test_the_initial_operator_is_read_in_the_users_basis():
    b, axes = definite(N, seed=4), torch.linalg.qr(normal(N, N))[0]
    wanted = plain_dense(bfgs, 5, b)
    close(iterates(DENSE, convex, start(), 5, initial_operator=b.inverse(), **FIXED), wanted)
    options = {"initial_operator": axes @ b @ axes.T, "basis": lambda points: [axes], **FIXED}
    close(iterates(DENSE, convex, start(), 5, update=rl.BFGS(inverse=False), **options), wanted)


def test_the_matrix_has_the_manifolds_dimension_in_the_parameters_order():
    params = [parameter([1.0]), parameter([1.0, 0, 0], geoopt.Sphere()), parameter([1.0])]
    operator = torch.diag(torch.tensor([1, 1e-9, 1e-9, 2]))
    solve(
        DENSE,
        lambda a, x, b: (a + x + b).mean(),
        *params,
        max_iter=1,
        initial_operator=operator,
        **FIXED,
    )
    close(torch.cat(params), [1 - STEP, 1, 0, 0, 1 - 2 * STEP])
    with pytest.raises(ValueError, match="must be 4×4"):
        solve(DENSE, lambda a, x, b: (a + x + b).sum(), *params, initial_operator=torch.eye(5))
    with pytest.raises(ValueError, match="orthonormal"):
        solve(DENSE, convex, parameter(start()), basis=lambda points: [2 * identity()])


def test_a_matrix_that_is_too_large_is_refused():
    x = parameter(torch.zeros(10**6))
    with pytest.raises(ValueError, match="RiemannianLBFGS"):
        DENSE([x])
    with pytest.raises(ValueError, match="max_size is 5"):
        DENSE([parameter(start())], max_size=5)


BETAS = {
    "fletcher_reeves": lambda g, old, d, y, p: g @ p @ g / (old @ p @ old),
    "polak_ribiere": lambda g, old, d, y, p: max(0, g @ p @ y / (old @ p @ old)),
    "hestenes_stiefel": lambda g, old, d, y, p: g @ p @ y / (d @ y),
    "dai_yuan": lambda g, old, d, y, p: g @ p @ g / (d @ y),
    "hager_zhang": lambda g, old, d, y, p: (p @ y - 2 * d * (y @ p @ y) / (d @ y)) @ g / (d @ y),
}


@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("preconditioned", [False, True])
def test_conjugate_gradients_follow_their_formulas(beta, preconditioned):
    p = definite(N, seed=5) / 5 if preconditioned else identity()
    points = [start()]
    g = gradient_of(convex, start())
    d = -p @ g
    for _ in range(4):
        points.append(points[-1] + 0.7 * d)
        g, old = gradient_of(convex, points[-1]), g
        d = -p @ g + BETAS[beta](g, old, d, g - old, p) * d
        d = d if d @ g < 0 else -p @ g
    options = {"preconditioner": by_matrix(p)} if preconditioned else {}
    got = iterates(
        rl.RiemannianCG, convex, start(), 4, beta=beta, line_search=rl.Constant(0.7), **options
    )
    close(got, torch.stack(points))


@pytest.mark.parametrize("restart", [{"restart_every": 1}, {"restart_overlap": 1e-9}])
def test_conjugate_gradients_restart(restart):
    got = iterates(rl.RiemannianCG, convex, start(), 4, beta="fletcher_reeves", **restart, **FIXED)
    close(got, iterates(rl.RiemannianGD, convex, start(), 4, **FIXED))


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


@pytest.mark.parametrize("locking", [False, True])
@pytest.mark.parametrize("options", [{"transport": "manifold"}, {"reproject": True}, {}])
def test_lbfgs_on_the_sphere(options, locking):
    """The adapter moves the history, `reproject` projects it, and by default it stays as it is."""
    sphere, x, pairs = geoopt.Sphere(), unit(N), []
    points = [x]
    for _ in range(7):
        g = sphere.proju(x, gradient_of(quadratic, x))
        gamma = pairs[-1][2] if pairs else 1.0
        d = sphere.proju(x, -two_loop(g, [pair[:2] for pair in pairs], gamma * identity()))
        new = sphere.retr(x, STEP * d)
        velocity = torch.func.jvp(sphere.projx, (x + STEP * d,), (d,))[1]
        beta = d.norm() / velocity.norm() if locking else 1
        if options:
            pairs = [(sphere.proju(new, s), sphere.proju(new, y), c) for s, y, c in pairs]
        if "transport" in options:
            d, g = sphere.proju(new, d), sphere.proju(new, g)
        s, y = STEP * d, sphere.proju(new, gradient_of(quadratic, new)) / beta - g
        pairs = [*pairs, (s, y, s @ y / (y @ y))][-3:] if s @ y > 0 else pairs
        points.append(x := new)
    got = iterates(
        LBFGS, quadratic, unit(N), 7, sphere, history_size=3, locking=locking, **options, **FIXED
    )
    close(got, torch.stack(points), 1e-8)


@pytest.mark.parametrize("locking", [False, True])
@pytest.mark.parametrize("reproject", [False, True])
def test_bfgs_on_the_sphere_rotates_its_matrix_with_the_point(locking, reproject):
    sphere, x, b = geoopt.Sphere(), unit(N), identity()
    points = [x]
    for _ in range(6):
        g = sphere.proju(x, gradient_of(quadratic, x))
        s = -STEP * torch.linalg.solve(b, g)
        new = sphere.retr(x, s)
        turn = identity() - torch.outer(x + new, x + new) / (1 + x @ new) + 2 * torch.outer(new, x)
        beta = 1 + s @ s if locking else 1
        s, y = turn @ s, sphere.proju(new, gradient_of(quadratic, new)) / beta - turn @ g
        b = bfgs(turn @ b @ turn.T, s, y) if s @ y > 0 else turn @ b @ turn.T
        points.append(x := new)
    options = {"initial_scale": None, "locking": locking, "reproject": reproject, **FIXED}
    close(iterates(DENSE, quadratic, unit(N), 6, sphere, **options), torch.stack(points))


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


def test_a_long_step_on_the_sphere_is_stored_as_its_chord():
    x = parameter([1.0, 0.0], geoopt.Sphere())
    optimizer = LBFGS([x], max_iter=1, line_search=rl.Constant(4 / 3))
    optimizer.step(Closure(lambda x: -x[1], x))
    close(x, [0.6, 0.8])
    (s,) = optimizer.state_dict()["state"]["riemls"]["memory"]["direction"]["s"]
    close(s * 5**0.5, [-1, 2])


def test_a_memory_whose_steps_are_cut_to_slivers_is_dropped():
    seen = []

    class Slivers(rl.LineSearch):
        def search(self, line):
            seen.append(line.quasi_newton)
            line.value(line.initial_step)
            return 1e-5 * line.initial_step

    solve(LBFGS, convex, parameter(start()), max_iter=5, line_search=Slivers())
    assert seen == [False, True, True, False, True]
