"""Rotations, subspaces and the complex manifolds, against closed forms."""

import geoopt
import pytest
import scipy.spatial.transform
import torch
import zoo
from helpers import F64, OPTIMIZERS, close, definite, normal, orthonormal, parameter, solve
from torch import nn

import torch_riemls as rl
from torch_riemls.manifolds import ComplexSphere, ComplexStiefel, Grassmann, Rotations
from torch_riemls.nn import constrain

C128 = torch.complex128
every_optimizer = pytest.mark.parametrize("method", OPTIMIZERS)
NAMES = ["Rotations", "Grassmann", "ComplexStiefel", "ComplexSphere"]


@pytest.mark.cpu_only
@every_optimizer
def test_rotations_align_points_as_scipy_does_even_if_a_reflection_fits_better(method):
    points = normal(10, 3) * torch.tensor([3.0, 2, 1])
    images = points @ orthonormal(3, 3, seed=1) + 0.1 * normal(10, 3, seed=2)
    images[:, 0] *= -torch.linalg.det(orthonormal(3, 3, seed=1))
    wanted = scipy.spatial.transform.Rotation.align_vectors(images, points)[0].as_matrix()
    x = parameter(torch.eye(3), Rotations(), F64)
    assert solve(method, lambda x: (points @ x.T - images).square().sum(), x).converged
    close(x, wanted, 1e-7)
    close(Rotations().projx(images.T @ points), wanted)


@every_optimizer
def test_grassmann_finds_the_leading_subspace(method):
    a, x = definite(8), parameter(orthonormal(8, 3, seed=1), Grassmann())
    assert solve(method, lambda x: -(x * (a @ x)).sum(), x).converged
    axes = torch.linalg.eigh(a)[1][:, -3:]
    close(x @ x.T, axes @ axes.T, 1e-7)


def test_grassmann_does_not_rotate_within_the_span():
    start = orthonormal(8, 3)
    x = parameter(start, Grassmann())
    x.grad = normal(8, 3, seed=1)
    rl.RiemannianGD([x], line_search=rl.Constant(1e-6)).step()
    close((start - x) / 1e-6, x.grad - start @ start.T @ x.grad, 1e-4)


@every_optimizer
@pytest.mark.parametrize("shape", [(6, 2), (2, 4, 4)])
def test_complex_stiefel_finds_the_polar_factor(method, shape):
    target = normal(*shape, seed=1, dtype=C128)
    x = parameter(orthonormal(*shape, dtype=C128), ComplexStiefel())
    assert solve(method, lambda x: (x - target).abs().square().sum(), x).converged
    values, axes = torch.linalg.eigh(target.mH @ target)
    close(x, target @ (axes * values.rsqrt().unsqueeze(-2)) @ axes.mH, 1e-7)


@every_optimizer
def test_the_complex_sphere_finds_an_eigenvalue_and_phases(method):
    half, pull = normal(6, 6, dtype=C128), normal(5, 1, seed=1, dtype=C128)
    x = parameter(torch.eye(6, dtype=C128)[0], ComplexSphere())
    phases = parameter(torch.ones(5, 1, dtype=C128), ComplexSphere())

    def loss(x, phases):
        return (x.conj() @ (half + half.mH) @ x).real - (pull.conj() * phases).real.sum()

    report = solve(method, loss, x, phases)
    close(report.loss, torch.linalg.eigvalsh(half + half.mH)[0] - pull.abs().sum())
    close(phases.angle(), pull.angle(), 1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_expmap_follows_a_geodesic(name):
    """It stays on the manifold, starts along u, and has no tangent acceleration."""
    manifold, x, other = zoo.make(name)
    u, h = manifold.proju(x, other), 1e-4
    behind, here, ahead = (manifold.expmap(x, (0.7 + side) * u) for side in (-h, 0, h))
    assert manifold.check_point_on_manifold(here, atol=1e-12, rtol=0)
    close((manifold.expmap(x, h * u) - manifold.expmap(x, -h * u)) / (2 * h), u, 1e-6)
    close(manifold.proju(here, (ahead - 2 * here + behind) / h**2), 0, 1e-5)


@pytest.mark.parametrize("name", NAMES[:2])
@pytest.mark.parametrize("method", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
def test_geoopts_optimizers_work(method, name):
    manifold, start, target = zoo.make(name)
    x = parameter(start, manifold)
    optimizer = method([x], lr=0.05, stabilize=50)
    for _ in range(300):
        optimizer.zero_grad()
        (loss := zoo.difference(name, x, target).square().sum()).backward()
        optimizer.step()
    assert loss < 1e-6 and manifold.check_point_on_manifold(x.detach())


def test_a_reflection_is_refused_as_a_start():
    x = parameter(torch.diag(torch.tensor([1.0, 1, -1])), Rotations())
    with pytest.raises(ValueError, match="Rotations.*reflection.*projx"):
        solve(rl.RiemannianLBFGS, torch.sum, x)


@pytest.mark.parametrize(
    ("layer", "matrices"),
    [
        (lambda: nn.Linear(4, 4), lambda w: w),
        (lambda: nn.Conv2d(4, 4, 1), lambda w: w.flatten(1)),
        (lambda: nn.Conv2d(2, 18, 3), lambda w: w.flatten(1)),
        (lambda: nn.Bilinear(3, 3, 9), lambda w: w),
    ],
)
def test_constrain_gives_rotations(layer, matrices):
    for _ in range(6):
        weight = constrain(layer(), "weight", Rotations()).weight
        solve(rl.RiemannianLBFGS, lambda w: (w - 0.3).pow(4).sum(), weight, max_iter=3)
        close(matrices(weight) @ matrices(weight).mT, torch.eye(matrices(weight).shape[-1]), 1e-5)
        close(torch.linalg.det(matrices(weight)), 1, 1e-5)


@pytest.mark.parametrize(("cls", "dtype"), [(Grassmann, F64), (ComplexStiefel, C128)])
@pytest.mark.parametrize("sizes", [(2, 4, 3), (1, 12, 3)], ids=["wide", "tall"])
def test_kernels_fold_as_on_stiefel(cls, dtype, sizes):
    weight = constrain(nn.Conv2d(*sizes, dtype=dtype), "weight", cls()).weight

    def tall(weight):
        matrix = weight.flatten(1)
        return matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T

    a = definite(len(tall(weight))).to(dtype)
    report = solve(rl.RiemannianLBFGS, lambda w: (tall(w).mH @ a @ tall(w)).trace().real, weight)
    close(report.loss, torch.linalg.eigvalsh(a)[: tall(weight).shape[1]].sum())


@pytest.mark.parametrize(
    ("layer", "manifold", "words"),
    [
        (lambda: nn.Linear(3, 4), Rotations(), "must be square"),
        (lambda: nn.Linear(3, 4), ComplexStiefel(), "complex tensors"),
        (lambda: nn.Linear(3, 4), ComplexSphere(), "complex tensors"),
        (lambda: nn.Linear(3, 4, dtype=C128), Grassmann(), "real tensors"),
    ],
)
def test_a_weight_of_the_wrong_kind_is_named(layer, manifold, words):
    with pytest.raises(ValueError, match=words):
        constrain(layer(), "weight", manifold)
