"""The hyperboloid against the Poincaré ball, to which it is isometric."""

import geoopt
import pytest
import torch
from helpers import F32, F64, close, normal, parameter, solve

import torch_riemls as rl

both_dtypes = pytest.mark.parametrize("dtype", [F32, F64])


def lifted(p):
    squares = p.square().sum(-1, keepdim=True)
    return torch.cat([1 + squares, 2 * p], -1) / (1 - squares)


def embed_tree(manifold, start, dtype, evaluations):
    ancestors = torch.eye(31, dtype=dtype)
    for node in range(1, 31):
        ancestors[node] += ancestors[(node - 1) // 2]
    i, j = torch.triu_indices(31, 31, 1)
    hops, x = (
        (ancestors[i] - ancestors[j]).abs().sum(1),
        parameter(start, manifold.to(dtype), dtype),
    )

    def loss(x):
        return (manifold.dist(x[i], x[j]) - hops).square().mean()

    return x, solve(rl.RiemannianLBFGS, loss, x, max_eval=evaluations).loss


def test_the_iterates_are_the_balls():
    start = 0.05 * normal(31, 4)
    in_ball = embed_tree(geoopt.PoincareBall(torch.ones((), dtype=F64)), start, F64, 8)[0]
    close(embed_tree(geoopt.Lorentz(), lifted(start), F64, 8)[0], lifted(in_ball), 1e-6)


def test_a_tree_embeds_as_well_as_in_the_ball():
    start, dtype = 0.05 * normal(31, 4), F32
    in_ball = embed_tree(geoopt.PoincareBall(), start, dtype, 150)[1]
    assert embed_tree(geoopt.Lorentz(), lifted(start), dtype, 150)[1] < 1.5 * in_ball


@pytest.mark.parametrize("seed", range(2))  # some runs end in a failed search, and some converge
@pytest.mark.parametrize(("dtype", "height"), [(F32, 249.5), (F64, 99_999.5)])
def test_points_that_repel_stop_where_geoopts_distance_still_works(dtype, height, seed):
    manifold = geoopt.Lorentz().to(dtype)
    x = parameter(lifted(0.1 * normal(6, 2, seed=seed)), manifold, dtype)
    i, j = torch.triu_indices(6, 6, 1)
    with pytest.warns(rl.OptimizationWarning, match="wall"):
        solve(rl.RiemannianLBFGS, lambda x: -manifold.dist(x[i], x[j]).sum(), x)
    close(x[:, 0], height, 1e-3)
    assert manifold.dist(x[:, None], x).isfinite().all()
    assert dtype is F32 or manifold.check_point_on_manifold(x.detach())


@both_dtypes
@pytest.mark.parametrize("pull", [-1, 1], ids=["inward", "outward"])
def test_a_start_beyond_the_wall_does_not_jump(dtype, pull):
    start = lifted(torch.tensor([[1 - (1e-3 if dtype is F32 else 1e-6), 0], [0.1, 0.2]], dtype=F64))
    x = parameter(start, geoopt.Lorentz(), dtype)
    x.grad = -pull * x.detach() / x.detach().square().sum(1, keepdim=True)
    rl.RiemannianGD([x], line_search=rl.Constant(0.01)).step()
    growth = (x[0, 0] / start[0, 0]).log()
    close(growth, min(0.01 * pull, 0), 1e-3)
