"""Block scales and Kronecker factors, apart from the choice to use them."""

from functools import partial

import geoopt
import pytest
import torch
import zoo
from helpers import (
    F64,
    Closure,
    close,
    definite,
    normal,
    orthonormal,
    parameter,
    saved_memory,
    solve,
    unit,
)

import torch_riemls as rl
from torch_riemls.directions.initial import kronecker, stiefel
from torch_riemls.directions.initial.blocks import BlockScaling
from torch_riemls.directions.initial.kronecker import KroneckerScaling
from torch_riemls.space.iterate import Iterate
from torch_riemls.space.matrices import Matrices
from torch_riemls.space.partition import Partition
from torch_riemls.space.product import Space


def space_of(*params):
    return Space(params, [str(i) for i in range(len(params))])


def fitted(params, hessian, fits=1, make=KroneckerScaling):
    """K and K^½ as matrices, from random tangent steps with y = s·hessian."""
    space = space_of(*params)
    point, scaling = space.locate(space.read()), make(space)
    here = Iterate.at(space, point, 0.0, torch.ones_like(point.x))[0]
    for seed in range(fits):
        s = space.project(point, normal(8, space.layout.size, seed=seed))
        pairs = torch.stack([s, s @ hessian])
        pairs = torch.nn.functional.normalize(pairs, dim=-1) if make is KroneckerScaling else pairs
        assert scaling.fit(here, partial(pairs.split, 4, 1))
    axes = torch.eye(space.layout.size, dtype=F64)
    return [torch.stack([scaling.apply(here, v, root) for v in axes]) for root in (False, True)]


def fitted_within(x, hessian, bias):
    """The block operator on a Stiefel matrix's entries, beside a plain vector if `bias`."""
    size, params = x.numel(), [parameter(x, geoopt.Stiefel())] + [parameter(normal(4))] * bias
    matrix = hessian(torch.eye(size, dtype=F64).view(size, *x.shape)).flatten(1)
    matrix = torch.block_diag(matrix, torch.eye(4 * bias, dtype=F64))
    operator, root = fitted(params, matrix, make=lambda space: BlockScaling(Partition(space)))
    close(root @ root / operator.norm(), operator / operator.norm())
    return operator[:size, :size]


def condition(matrix):
    values = torch.linalg.eigvals(matrix).real
    return values.max() / values.min()


def test_the_factors_invert_a_hessian_of_their_own_form():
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
    monkeypatch.setattr(kronecker, "_LONGEST_SIDE", 4)
    hessian = torch.kron(torch.logspace(0, 2, 9, dtype=F64).diag(), definite(3))
    operator, _ = fitted([parameter(normal(9, 3))], hessian, fits=30)
    assert condition(operator @ hessian) < 2
    assert torch.equal(operator != 0, hessian != 0)


def test_the_factors_are_positive_definite_even_if_a_tensor_has_no_curvature():
    hessian = torch.block_diag(definite(12, condition=1e8), torch.zeros(4, 4, dtype=F64))
    operator, _ = fitted([parameter(normal(3, 4)), parameter(normal(4))], hessian)
    assert torch.linalg.eigvalsh(operator).min() > 0


def test_on_spheres_the_factors_are_symmetric_and_their_images_are_tangent():
    x = unit(5, 4)
    operator, _ = fitted([parameter(x, geoopt.Sphere())], definite(20))
    close(operator, operator.T)
    close((operator.view(20, 5, 4) * x).sum(-1), 0)
    assert torch.linalg.matrix_rank(operator) == 15


def test_the_factors_leave_out_the_entries_that_a_bound_holds():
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
def test_the_factors_hold_no_more_than_they_say(shape):
    x, weights = parameter(normal(*shape)), normal(*shape, seed=1).exp()
    optimizer = rl.RiemannianLBFGS([x], max_iter=9, initial_scale="kronecker")
    optimizer.step(Closure(lambda x: (weights * x * x).sum(), x))
    (held,) = saved_memory(optimizer)["direction"]["initial"]["selection"]["fit"]["stacks"]
    _, *sides = held  # of each side's moment and basis, the power in use is as large as the moment
    numbers = sum(each.numel() for each in [*held, *sides[::2]] if each is not None)
    assert 2 * x.numel() < numbers <= KroneckerScaling(space_of(x)).numbers + 2 <= 11 * x.numel()


@pytest.mark.parametrize("name", zoo.NATIVE)
def test_the_factors_reach_the_minimum_on_every_native_manifold(name):
    manifold, start, target = zoo.make(name)
    x, bias = parameter(start, manifold), parameter(normal(12))
    curvature = definite(12, condition=1e3)

    def loss(x, bias):
        return zoo.difference(name, x, target).abs().square().sum() + bias @ curvature @ bias / 100

    report = solve(
        rl.RiemannianLBFGS, loss, x, bias, initial_scale="kronecker", stop=rl.LossBelow(1e-14)
    )
    assert report.loss < 1e-14 and report.iterations > 16


@pytest.mark.parametrize(
    ("shape", "bias"), [((12, 3), 0), ((2, 12, 3), 1), ((6, 4), 1), ((5, 5), 0)]
)
def test_block_scales_invert_a_hessian_of_their_own_form(shape, bias, monkeypatch):
    monkeypatch.setattr(stiefel, "_FLOOR", 1e-12)
    monkeypatch.setattr(stiefel, "_SHRINKAGE", 0.0)
    x, (n, p) = orthonormal(*shape), shape[-2:]
    coupling = definite(p) if n == 12 else definite(p).diagonal().diag()
    rotations = (normal(p, p, seed=1) + normal(p, p, seed=1).T).exp()

    def hessian(s):
        return x @ (rotations * (x.mT @ s)) + (s - x @ (x.mT @ s)) @ coupling

    s = geoopt.EuclideanStiefel().proju(x, normal(*shape, seed=2))
    got = (fitted_within(x, hessian, bias) @ hessian(s).flatten()).view(-1, n * p)
    wanted = s.reshape(-1, n * p)
    close(got / got.norm(dim=1)[:, None], wanted / wanted.norm(dim=1)[:, None], 1e-6)


@pytest.mark.parametrize("shape", [(12, 3), (6, 4), (5, 5)])
@pytest.mark.parametrize("gain", [0.0, 1.0], ids=["flat", "erratic"])
def test_block_scales_are_positive_definite_whatever_the_pairs(shape, gain):
    def hessian(s):
        return gain * normal(*s.shape, seed=3) * (5 * normal(*shape, seed=4)).exp()

    operator = fitted_within(orthonormal(*shape), hessian, bias=1)
    close(operator / operator.norm(), operator.T / operator.norm())
    assert torch.linalg.eigvalsh(operator).min() > 0


def test_a_large_batch_is_scaled_as_a_small_one_is_and_resumes(monkeypatch):
    weights = normal(6, 1, 1).mul(2).exp() * normal(6, 5, 5, seed=1).exp()

    def run(steps):
        x, state = parameter(orthonormal(6, 5, 5), geoopt.Stiefel()), None
        for _ in range(steps):
            optimizer = rl.RiemannianLBFGS([x], max_iter=12 // steps, compress_history=False)
            optimizer.load_state_dict(state or optimizer.state_dict())
            optimizer.step(Closure(lambda x: (weights * (x - 0.3).square()).sum(), x))
            state = optimizer.state_dict()
        return x

    small = run(1)
    monkeypatch.setattr("torch_riemls.space.blocks._LARGE", 1)
    close(run(1), small)
    assert torch.equal(run(4), run(1))
