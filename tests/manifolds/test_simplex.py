"""`Simplex` against SciPy and the conditions of optimality."""

import geoopt
import pytest
import scipy.optimize
import torch
from helpers import (
    F32,
    F64,
    OPTIMIZERS,
    SEARCHES,
    Closure,
    close,
    gradient_of,
    normal,
    parameter,
    solve,
)

import torch_riemls as rl
from torch_riemls.manifolds import Simplex
from torch_riemls.nn import constrain

LBFGS = rl.RiemannianLBFGS


def by_bisection(z):
    """The projection of one vector, from a root of Σ max(z − τ, 0) = 1."""
    top = z.max().item()
    shift = scipy.optimize.brentq(
        lambda t: (z - t).relu().sum().item() - 1, top - 2, top, xtol=1e-14
    )
    return (z - shift).relu()


def uniform(*shape, dtype=F64):
    return parameter(torch.full(shape, 1 / shape[-1], dtype=dtype), Simplex())


@pytest.mark.parametrize("scale", [1e-3, 1, 30])
def test_projx_is_the_nearest_point(scale):
    z = scale * normal(6, 9)
    close(Simplex().projx(z), torch.stack([by_bisection(row) for row in z]), 1e-12)


def test_projx_keeps_its_digits_far_away():
    close(
        Simplex().projx(torch.tensor([[1e30, 0, 1e30], [-1e9] * 3])),
        [[0.5, 0, 0.5], [1 / 3] * 3],
        1e-7,
    )


def test_the_gradient_is_the_velocity_of_a_projected_step():
    simplex = Simplex()
    x, g = simplex.projx(normal(20, 6)), normal(20, 6, seed=1)
    close(simplex.egrad2rgrad(x, g), (x - simplex.projx(x - 1e-7 * g)) / 1e-7, 1e-7)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {}) for method in OPTIMIZERS),
        *((LBFGS, {"line_search": search}) for search in SEARCHES),
    ],
)
def test_least_squares_from_a_vertex_matches_nnls(method, options):
    a, b = normal(30, 12), 0.5 * normal(30, seed=1)
    # On the simplex, Ax − b = (A − b·1ᵀ)x, and the best x is a multiple of this problem's answer.
    system = torch.cat([a - b[:, None], torch.ones(1, 12)]).cpu().numpy()
    wanted = torch.tensor(scipy.optimize.nnls(system, [0] * 30 + [1])[0])
    x = parameter(torch.eye(12, dtype=F64)[0], Simplex())
    closure = Closure(lambda x: (a @ x - b).square().sum(), x)
    optimizer = method([x], max_iter=1000, **options)
    optimizer.step(closure)
    close(x, wanted / wanted.sum(), 1e-7)
    assert optimizer.report.converged and optimizer.report.grad_norm < 1e-5
    assert torch.equal(x == 0, wanted == 0) and (x == 0).any()
    assert all(p.min() >= 0 and abs(p.sum() - 1) < 1e-14 for (p,) in closure.points)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-8), (F32, 1e-4)])
def test_a_batch_of_mixture_weights_meets_the_conditions_of_optimality(dtype, tolerance):
    likelihoods, x = normal(4, 40, 15).mul(2).exp().to(dtype), uniform(4, 15, dtype=dtype)

    def loss(x):
        return -(likelihoods @ x[..., None]).log().mean(1).sum()

    assert solve(LBFGS, loss, x).converged
    excess = gradient_of(loss, x) + 1  # the multiplier of each sum is 1
    close(excess[x > 0], 0, tolerance)
    assert excess[x == 0].min() > 0


def test_a_linear_loss_ends_on_the_best_vertex():
    x, costs = uniform(5, 7), normal(5, 7)
    report = solve(LBFGS, lambda x: (costs * x).sum(), x)
    assert report.converged and report.grad_norm == 0
    assert torch.equal(x, torch.eye(7, dtype=F64)[costs.argmin(1)])


@pytest.mark.parametrize("start", [[0.5, 0.6], [-0.5, 1.5]])
def test_a_start_off_the_simplex_is_refused(start):
    with pytest.raises(ValueError, match="not on its manifold, Simplex.*projx"):
        solve(LBFGS, lambda x: x[0], parameter(start, Simplex()))


def test_constrain_projects_each_row():
    layer = torch.nn.Linear(5, 3).double()
    wanted = torch.stack([by_bisection(row) for row in layer.weight.detach()])
    close(constrain(layer, "weight", Simplex()).weight, wanted)


@pytest.mark.parametrize("method", [geoopt.optim.RiemannianSGD, geoopt.optim.RiemannianAdam])
def test_geoopts_optimizers_find_the_nearest_point(method):
    x, target = uniform(8), normal(8) / 2
    optimizer = method([x], lr=0.05)
    for _ in range(300):
        x.grad = x.detach() - target
        optimizer.step()
    close(x, by_bisection(target), 1e-5)


@pytest.mark.parametrize("start", [[0.0, 1.0, 0.0], [0.25, 0.75, 0.0]])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_the_checks_work_on_an_edge(start, dtype):
    x = parameter(start, Simplex(), dtype)
    assert rl.check_manifold(Simplex(), x).ok
    assert rl.check_gradient(lambda: x.exp().sum(), [x]).ok
    assert not rl.check_gradient(lambda: x.exp().sum() + x[2] - x[2].detach(), [x]).ok
