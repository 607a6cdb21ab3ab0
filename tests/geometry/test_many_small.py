"""The paths for many short rows and many small matrices, against torch's own functions."""

import geoopt
import pytest
import torch
from helpers import F32, F64, close, normal, parameter, solve

import torch_riemls as rl
from torch_riemls.geometry import small
from torch_riemls.geometry.base import row_dot, row_norm, symmetric
from torch_riemls.geometry.spd import PositiveDefinite


@pytest.mark.parametrize("shape", [(3000, 1), (3000, 3), (2, 40, 30, 7)])
def test_short_rows(shape):
    a, b = normal(*shape), normal(*shape[1:], seed=1)
    close(row_dot(a, b), (a * b).sum(-1, keepdim=True))
    close(row_norm(a), a.norm(dim=-1, keepdim=True))


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-13), (F32, 1e-5)])
@pytest.mark.parametrize("size", [1e-12, 1e-3, 0.2, 1.0])
@pytest.mark.parametrize("slack", [1, 100])
def test_the_series_gives_the_exponential(size, slack, dtype, tolerance):
    a = size * symmetric(normal(50, 3, 3))
    values, axes = torch.linalg.eigh(a)
    wanted = axes * values.expm1()[:, None] @ axes.mT
    got = small.expm1(small.batch_innermost(a.to(dtype)), slack * values.abs().max().item())
    close(got / size, wanted / size, tolerance)


def test_definite_matrices_are_told_from_all_others():
    a = symmetric(normal(500, 4, 4)) + 2 * torch.eye(4)
    wanted = torch.linalg.eigvalsh(a)[:, 0] > 0
    a[0], a[1, 3, 3], a[2, 1, 1], wanted[:3] = 0, torch.inf, torch.nan, False
    assert torch.equal(small.is_definite(a), wanted) and 50 < wanted.sum() < 450


def definite_matrices(*shape, seed):
    factors = normal(*shape, seed=seed)
    return factors @ factors.mT + torch.eye(shape[-1])


@pytest.mark.parametrize("shape", [(600, 3, 3), (30, 20, 2, 2), (600, 1, 1)])
def test_the_curve_and_the_gradient_are_geoopts(shape):
    manifold, geometry = geoopt.SymmetricPositiveDefinite(), PositiveDefinite()
    x, euclidean = definite_matrices(*shape, seed=0), normal(*shape, seed=1) / 20
    assert small.are_many_and_small(x)
    frame = geometry.frame(x)
    v = geometry.gradient(frame, euclidean)
    close(geometry.decode(frame, v), manifold.egrad2rgrad(x, euclidean))
    end = geometry.curve(frame, v).at(0.5, 0.5 * v.norm().item())
    close(end.x, manifold.expmap(x, 0.5 * geometry.decode(frame, v)))
    close(end.frame @ end.frame.mT, end.x)
    assert end.valid.all()


def test_many_precision_matrices_are_found():
    covariances = definite_matrices(600, 3, 3, seed=0)
    x = parameter(definite_matrices(600, 3, 3, seed=1), geoopt.SymmetricPositiveDefinite())
    report = solve(rl.RiemannianLBFGS, lambda x: (x * covariances).sum() - x.logdet().sum(), x)
    assert report.converged
    close(x, covariances.inverse(), 1e-6)
