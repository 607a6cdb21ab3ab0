"""The Kronecker-factored initial operator, apart from the choice to use it."""

import geoopt
import pytest
import torch
import zoo
from helpers import F64, close, definite, normal, parameter, solve, unit

import torch_riemls as rl
from torch_riemls.directions.initial import kronecker as kronecker_scaling
from torch_riemls.directions.initial.kronecker import KroneckerScaling
from torch_riemls.directions.initial.selection import Selection
from torch_riemls.space.iterate import Iterate
from torch_riemls.space.matrices import Matrices
from torch_riemls.space.product import Space


def space_of(*params):
    return Space(params, [str(i) for i in range(len(params))])


def fitted(params, hessian, fits=1, gradient=None):
    """K and K^½ as matrices, from random steps with y = hessian·s."""
    space = space_of(*params)
    point, scaling = space.locate(space.read()), KroneckerScaling(space)
    here = Iterate.at(
        space, point, 0.0, torch.ones_like(point.x) if gradient is None else gradient
    )[0]
    for seed in range(fits):
        s = space.project(point, normal(8, space.layout.size, seed=seed))
        pairs = torch.nn.functional.normalize(torch.stack([s, s @ hessian]), dim=-1)
        assert scaling.fit(here, lambda count, pairs=pairs: pairs.split(4, 1))
    axes = torch.eye(space.layout.size, dtype=F64)
    return [torch.stack([f(here, v) for v in axes]) for f in (scaling.apply, scaling.apply_root)]


def condition(matrix):
    values = torch.linalg.eigvals(matrix).real
    return values.max() / values.min()


def test_it_inverts_a_hessian_of_its_own_form():
    """The first and the last matrix share a stack, but not their factors or their scale."""
    blocks = [
        scale * torch.kron(definite(m, seed, 20), definite(n, seed + 5, 20))
        for seed, (scale, m, n) in enumerate([(1, 6, 5), (10, 4, 7), (0.1, 6, 5)])
    ]
    hessian = torch.block_diag(*blocks)
    params = [parameter(normal(*shape)) for shape in [(6, 5), (4, 7), (6, 5)]]
    operator, root = fitted(params, hessian, fits=30)
    assert condition(hessian) > 1e4 and condition(operator @ hessian) < 2
    close(operator, operator.T)
    close(root @ root, operator)


def test_a_long_side_is_diagonal(monkeypatch):
    monkeypatch.setattr(kronecker_scaling, "_LONGEST_SIDE", 4)
    hessian = torch.kron(torch.logspace(0, 2, 9, dtype=F64).diag(), definite(3))
    operator, _ = fitted([parameter(normal(9, 3))], hessian, fits=30)
    assert condition(operator @ hessian) < 2
    assert torch.equal(operator != 0, hessian != 0)


def test_it_is_positive_definite_even_if_a_tensor_has_no_curvature():
    hessian = torch.block_diag(definite(12, condition=1e8), torch.zeros(4, 4, dtype=F64))
    operator, _ = fitted([parameter(normal(3, 4)), parameter(normal(4))], hessian)
    assert torch.linalg.eigvalsh(operator).min() > 0


def test_on_spheres_it_is_symmetric_and_its_images_are_tangent():
    x = unit(5, 4)
    operator, _ = fitted([parameter(x, geoopt.Sphere())], definite(20))
    close(operator, operator.T)
    close((operator.view(20, 5, 4) * x).sum(-1), 0)
    assert torch.linalg.matrix_rank(operator) == 15


def test_it_leaves_out_the_entries_that_a_bound_holds():
    x = normal(5, 4).clamp_min(0)
    operator, _ = fitted([parameter(x, rl.manifolds.Box(0.0, 10.0))], definite(20))
    is_free = x.flatten() > 0
    assert torch.equal(operator != 0, is_free[:, None] & is_free)


def test_each_parameter_is_one_matrix():
    shapes = [(4, 3, 2, 2), (), (5,), (1, 4, 12), (4, 12), (1, 5)]
    params = [
        parameter(normal(60, seed=i)[: torch.Size(s).numel()].view(s)) for i, s in enumerate(shapes)
    ]
    space = space_of(*params)
    matrices = Matrices(space)
    stacks = matrices.split(space.read())
    assert matrices.shapes == [(3, 4, 12), (1, 1, 1), (2, 5, 1)]
    close(stacks[0], torch.stack([params[0].flatten(1), params[3][0], params[4]]))
    assert torch.equal(matrices.join(stacks), space.read())


@pytest.mark.parametrize(
    "shapes",
    [[(10**6,)], [(50_000, 20)], [(1000, 1000)], [(1024, 1024)] * 4, [(500, 20)] * 100],
    ids=["vector", "tall", "square", "layers", "many"],
)
def test_the_history_leaves_room_for_the_factors_within_the_cap(shapes):
    params = [parameter(torch.empty(shape, device="meta")) for shape in shapes]
    space = space_of(*params)
    direction = rl.RiemannianLBFGS(params).make_direction(space, None)
    pairs, factors = direction._history.capacity, KroneckerScaling(space).numbers
    assert 2**27 - 2 * space.layout.size < 2 * pairs * space.layout.size + factors <= 2**27


@pytest.mark.parametrize("shapes", [[(1000, 1000)] * 6, [(6_000_000,)]], ids=["layers", "vector"])
def test_factors_that_would_exceed_the_cap_are_offered_only_by_name(shapes):
    params = [parameter(torch.empty(shape, device="meta")) for shape in shapes]
    space = space_of(*params)

    def numbers(scale):
        direction = rl.RiemannianLBFGS(params, initial_scale=scale).make_direction(space, None)
        return 2 * direction._history.capacity * space.layout.size + direction._initial.numbers

    assert numbers("auto") == numbers("scalar") <= 2**27 < numbers(("scalar", "kronecker"))


@pytest.mark.parametrize("shape", [(3000,), (3000, 4), (4, 3000), (60, 60)])
def test_it_holds_no_more_than_it_says(shape, monkeypatch):
    seen, learn = [], Selection.learn
    monkeypatch.setattr(Selection, "learn", lambda s, *a: (learn(s, *a), seen.append(s)))
    x, weights = parameter(normal(*shape)), normal(*shape, seed=1).exp()
    solve(
        rl.RiemannianLBFGS,
        lambda x: (weights * x * x).sum(),
        x,
        max_iter=9,
        initial_scale="kronecker",
    )
    scaling = seen[-1]._candidates["kronecker"]
    held = [*scaling.state()["stacks"][0], *scaling._sides[1.0][0]]
    numbers = sum(tensor.numel() for tensor in held if tensor is not None)
    assert 2 * x.numel() < numbers <= scaling.numbers + 2 <= 11 * x.numel()


@pytest.mark.parametrize("name", zoo.NATIVE)
@pytest.mark.parametrize("method", [rl.RiemannianLBFGS, rl.RiemannianQuasiNewton])
def test_it_reaches_the_minimum_on_every_tuned_manifold(method, name):
    manifold, start, target = zoo.make(name)
    x, bias = parameter(start, manifold), parameter(normal(12))
    curvature = definite(12, condition=1e3)

    def loss(x, bias):
        return zoo.difference(name, x, target).abs().square().sum() + bias @ curvature @ bias / 100

    report = solve(method, loss, x, bias, initial_scale="kronecker", stop=rl.LossBelow(1e-14))
    assert report.loss < 1e-14 and report.iterations > 16
