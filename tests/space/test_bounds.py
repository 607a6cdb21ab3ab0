"""The optimizers at a boundary, against SciPy and closed forms."""

import io
import math
import runpy
from itertools import cycle
from pathlib import Path

import geoopt
import matplotlib
import pytest
import scipy.optimize
import torch
from helpers import (
    F32,
    F64,
    OPTIMIZERS,
    SEARCHES,
    Closure,
    Spy,
    close,
    definite,
    gradient_of,
    iterates,
    normal,
    parameter,
    rosenbrock,
    same,
    solve,
    unit,
    values,
)
from test_devices import HostReads

import torch_riemls as rl
from torch_riemls.manifolds import Box, Simplex

LBFGS, INF = rl.RiemannianLBFGS, math.inf


def least_squares(rows=30, columns=12):
    a, b = normal(rows, columns), 2 * normal(rows, seed=1)
    return a, b, lambda x: (a.to(x.dtype) @ x - b.to(x.dtype)).square().sum()


@pytest.mark.parametrize(("search", "method"), list(zip(2 * SEARCHES, cycle(OPTIMIZERS))))
def test_every_method_and_search_matches_lsq_linear(method, search):
    a, b, loss = least_squares()
    lower = torch.tensor([0, -INF, -0.2, -INF] * 3, dtype=F64)
    upper = torch.tensor([INF, 0, 0.2, INF] * 3, dtype=F64)
    wanted = scipy.optimize.lsq_linear(a.cpu(), b.cpu(), (lower.cpu(), upper.cpu()), "bvls")
    x = parameter(torch.zeros(12, dtype=F64), Box(lower, upper))
    closure = Closure(loss, x)
    optimizer = method([x], max_iter=2000, line_search=search, tolerance_grad=1e-5)
    optimizer.step(closure)
    close(x, wanted.x, 1e-5)
    assert optimizer.report.converged
    assert ((x == upper).int() - (x == lower).int()).tolist() == wanted.active_mask.tolist()
    assert all(torch.equal(point.clamp(lower, upper), point) for (point,) in closure.points)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-8), (F32, 1e-4)])
@pytest.mark.parametrize("options", [{}, {"locking": True, "reproject": True}])
def test_nnls(dtype, tolerance, options):
    a, b, loss = least_squares(80, 60)
    x = parameter(torch.ones(60), Box(0, INF), dtype)
    assert solve(LBFGS, loss, x, **options).converged
    close(x, scipy.optimize.nnls(a.cpu(), b.cpu())[0], tolerance)


def test_grad_norm_is_that_of_the_projected_gradient_and_grad_is_plain():
    loss, x = least_squares()[2], parameter(torch.zeros(12, dtype=F64), Box(0, INF))
    report = solve(LBFGS, loss, x, max_iter=2)
    g = gradient_of(loss, x)
    close(x.grad, g)
    close(report.grad_norm, g.where(x > 0, g.clamp_max(0)).norm())
    assert report.grad_norm < 0.9 * g.norm()


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_entries_that_stay_on_their_bounds_change_nothing_for_the_others(method):
    """A model of all entries would mix the held ones' curvature into the steps."""
    h, push = definite(12, condition=100), torch.tensor([0.0] * 6 + [1e4] * 6, dtype=F64)
    start = torch.cat([normal(6), torch.zeros(6)])

    def loss(x):
        return x @ h @ x / 2 + push @ x + x.pow(4).sum()

    bounded = iterates(method, loss, start, 7, Box([-INF] * 6 + [0] * 6, INF))
    reduced = iterates(method, lambda x: loss(torch.cat([x, torch.zeros(6)])), start[:6], 7)
    close(bounded[:, :6], reduced, 1e-7)


@pytest.mark.parametrize("method", OPTIMIZERS[:2])
def test_a_step_follows_the_update_by_the_free_part_of_the_last(method):
    h, b = definite(8, condition=5), 3 * normal(8)

    def loss(x):
        return x @ h @ x / 2 - b @ x

    options = {"line_search": rl.Constant(0.25), "initial_scale": None}
    x0, x1, x2 = iterates(method, loss, torch.full((8,), 0.2, dtype=F64), 2, Box(0, 1), **options)
    g = gradient_of(loss, x1)
    free = ~((x1 == 0) & (g > 0) | (x1 == 1) & (g < 0))
    assert 1 < free.sum() < 8
    s, y = (x1 - x0) * free, (h @ (x1 - x0)) * free
    left = torch.eye(8) - s.outer(y) / (s @ y)
    direction = -(left @ left.T + s.outer(s) / (s @ y)) @ (g * free)
    close(x2, (x1 + 0.25 * direction * free).clamp(0, 1))


@pytest.mark.parametrize("inverse", [True, False])
def test_a_full_matrix_takes_newtons_step_on_the_face_that_it_has_reached(inverse):
    """It starts with the true Hessian, and the first step puts one entry on its bound."""
    h, best = definite(6, condition=20), torch.tensor([-1.0, 1, 2, 1, 2, 1], dtype=F64)
    start = best + torch.tensor([1.0 + 1e-9, 0, 0, 0, 0, 0], dtype=F64)
    options = {"update": rl.BFGS(inverse), "initial_operator": h.inverse() if inverse else h}
    path = iterates(
        rl.RiemannianQuasiNewton,
        lambda x: (x - best) @ h @ (x - best) / 2,
        start,
        2,
        Box([0] + [-INF] * 5, INF),
        line_search=rl.Constant(1.0),
        **options,
    )
    assert path[2, 0] == 0
    close(path[2, 1:], best[1:] - torch.linalg.solve(h[1:, 1:], h[1:, 0]), 1e-7)


def test_thousands_of_entries_change_sides_in_a_few_iterations():
    target = 2 * normal(20_000)
    x = parameter((target < 0).double(), Box(0, 1))
    report = solve(LBFGS, lambda x: (x - target).square().sum(), x, tolerance_grad=1e-6)
    close(x, target.clamp(0, 1), 1e-6)
    assert report.iterations <= 6


@pytest.mark.parametrize("manifold", [Box(0, 1), Simplex()], ids=str)
def test_the_slope_is_the_derivative_along_the_bent_path(manifold):
    x, target = parameter(Simplex().projx(normal(3, 8) / 4), manifold), normal(3, 8, seed=1)
    slopes = []

    def compare(line):
        for step in (1e-3, 0.03, 0.1, 0.2):
            difference = (line.value(step + 1e-7) - line.value(step - 1e-7)) / 2e-7
            assert line.slope(step) == pytest.approx(difference, 1e-6, 1e-6)
            slopes.append(difference)

    solve(LBFGS, lambda x: (x - target).square().sum(), x, max_iter=1, line_search=Spy(compare))
    assert slopes[-1] > 0.3 * slopes[0]


@pytest.mark.parametrize("search", [rl.StrongWolfe(c2=0.1), rl.Exact()], ids=["wolfe", "exact"])
def test_a_search_stops_at_a_minimizer_on_a_kink(search):
    """The slope jumps from −51 to 49 where the first entry meets its bound."""
    x = parameter([1.0, 0.0], Box([0, -INF], INF))
    report = solve(
        LBFGS, lambda x: 10 * x[0] + 250 * (x[1] + 2e-3) ** 2, x, max_iter=1, line_search=search
    )
    assert x[0] == 0 and report.evaluations <= 5


@pytest.mark.parametrize(("method", "dtype"), list(zip(OPTIMIZERS, cycle([F32, F64]))))
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_box_of_any_size_converges(method, dtype, scale):
    a, b, loss = least_squares()
    wanted = scipy.optimize.lsq_linear(a.cpu(), b.cpu(), (-0.3, 0.3), "bvls").x
    x = parameter(torch.zeros(12), Box(-0.3 * scale, 0.3 * scale), dtype)
    assert solve(method, lambda x: loss(x / scale), x).converged
    close(x / scale, wanted, 1e-3 if dtype is F32 else 1e-7)


@pytest.mark.parametrize("method", OPTIMIZERS)
class TestLossesThatAreSingularOnTheBound:
    def test_an_infinite_loss(self, method):
        x, counts = parameter([3.0, 3.0, 3.0], Box(0, 4)), torch.tensor([0.25, 1, 9])
        assert solve(method, lambda x: (x - counts * x.log()).sum(), x).converged
        close(x, [0.25, 1, 4], 1e-6)

    def test_an_infinite_slope(self, method):
        x = parameter([0.5, 2.0, -1.2, 1.0], Box([0, 0, -INF, -INF], INF))
        report = solve(method, lambda x: x[:2].sqrt().sum() + (x[2:] - 3).cosh().sum(), x)
        assert report.converged and x[:2].tolist() == [0, 0]
        close(x[2:], 3, 1e-6)


def test_a_wrong_gradient_does_not_converge_beside_a_bound():
    x = parameter([0.5, 0.5], Box(0, 1))
    with pytest.warns(rl.OptimizationWarning):
        report = solve(LBFGS, lambda x: 2 * x.detach().square().sum() - x.square().sum(), x)
    assert not report.converged


@pytest.mark.parametrize(
    ("method", "options"), list(zip(OPTIMIZERS, [{"retraction": "retr"}, {}, {}, {}], strict=False))
)
def test_bounds_mix_with_other_manifolds(method, options):
    class Own(Box):
        pass

    product = geoopt.ProductManifold((Box(0, 1), 3), (Simplex(), 3), (geoopt.Sphere(), 2))
    manifolds = [
        Box(0, 1),
        Box(-0.1, 0.5),
        Own([1] + [0] * 7, 1),
        Simplex(),
        geoopt.Sphere(),
        product,
    ]
    targets = [normal(2, 8, seed=seed) for seed in range(len(manifolds))]
    params = [parameter(m.projx(normal(2, 8, seed=9)), m) for m in manifolds]
    params.append(parameter(0.5, Box(0, 1)))

    def loss(*xs):
        return sum((x - t).square().sum() for x, t in zip(xs, targets, strict=False)) - xs[-1]

    assert solve(method, loss, *params, tolerance_grad=1e-6, **options).converged
    for x, manifold, target in zip(params, manifolds, targets, strict=False):
        close(x, manifold.projx(target), 1e-5)
    assert params[-1] == 1


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_a_checkpoint_resumes_bit_for_bit(method):
    def loss(x, p, h):
        return rosenbrock(x) + (p - x[:4]).square().sum() + (h - 4 * x[:2]).square().sum()

    def build(starts):
        manifolds = [Box(-1, torch.linspace(0.9, 0.2, 6)), Simplex(), geoopt.PoincareBall()]
        params = [parameter(x, manifold) for x, manifold in zip(starts, manifolds, strict=True)]
        return params, method(params, max_iter=12), Closure(loss, *params)

    params, optimizer, closure = build([[0.1] * 6, [0.25] * 4, [0.999_99, 0.0]])
    optimizer.step(closure)
    twins, resumed, twin_closure = build(values(params))
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    optimizer.step(closure)
    resumed.step(twin_closure)
    assert optimizer.report.iterations > 3 and same(params, twins)


@pytest.mark.parametrize(
    ("make", "reach"),
    [
        (lambda i: geoopt.PoincareBall(1 + i / 100), 0.5),
        (lambda i: geoopt.PoincareBall(1 + i / 100), 2),
        (lambda i: Box(-0.2 - i / 100, torch.ones(2 + i)), 2),
    ],
    ids=["ball", "wall", "box"],
)
def test_host_reads_do_not_grow_with_the_number_of_manifolds(make, reach):
    params = [parameter(0.1 * unit(2 + i), make(i)) for i in range(50)]
    targets = [reach * unit(2 + i, seed=1) for i in range(50)]
    closure = Closure(
        lambda *xs: sum((x - t).pow(4).sum() for x, t in zip(xs, targets, strict=True)), *params
    )
    optimizer = LBFGS(params, max_iter=6)
    with HostReads() as reads:
        optimizer.step(closure)
    assert reads.count <= 5 * closure.calls + 10 < 100


@pytest.mark.cpu_only
def test_the_deblurring_example(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    images = runpy.run_path(str(Path(__file__).parents[2] / "examples/deblurring.py"))["images"]
    errors = {name: (image - images["original"]).norm() for name, image in images.items()}
    assert 3 * errors["bounded"] < min(errors["blurred"], errors["unbounded"])
    assert images["bounded"].min() == 0 and images["bounded"].max() == 1
    assert Path("output/deblurring.png").stat().st_size > 10_000
