"""Full matrices and their update rules, against the direct formulas."""

import geoopt
import pytest
import torch
from helpers import (
    close,
    definite,
    gradient_of,
    iterates,
    normal,
    parameter,
    solve,
    unit,
)
from plain_methods import (
    DENSE,
    FIXED,
    STEP,
    N,
    bfgs,
    convex,
    hessian,
    identity,
    quadratic,
    start,
)

import torch_riemls as rl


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
