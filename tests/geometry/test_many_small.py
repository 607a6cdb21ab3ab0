"""The paths for many short rows and many small matrices, against torch's own functions."""

import math

import geoopt
import pytest
import torch
from helpers import F32, F64, close, normal, parameter, solve

import torch_riemls as rl
from torch_riemls.geometry import small
from torch_riemls.geometry.base import MAX_EXPONENT, for_each_entry, row_dot, row_norm, symmetric
from torch_riemls.geometry.spd import PositiveDefinite


@pytest.mark.parametrize("shape", [(3000, 1), (3000, 3), (2, 40, 30, 7)])
def test_short_rows(shape):
    a, b = normal(*shape), normal(*shape[1:], seed=1)
    close(row_dot(a, b), (a * b).sum(-1, keepdim=True))
    close(row_norm(a), a.norm(dim=-1, keepdim=True))
    close(for_each_entry(a[..., :1], a) * a, a[..., :1] * a)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-13), (F32, 1e-5)])
@pytest.mark.parametrize(
    ("size", "slack", "unit"),
    [(1e-12, 1, 1e25), (1e-3, 100, 1), (0.2, 1, 1e-25), (1.0, 100, 1)],
)
@pytest.mark.parametrize("shape", [(300, 3, 3), (2, 2), (40, 40)])
def test_the_curve_is_the_exponential_at_any_scale(shape, slack, unit, size, dtype, tolerance):
    w = symmetric(normal(*shape)) / shape[-1] ** 0.5
    values, axes = torch.linalg.eigh(w)
    wanted = axes * (size * values / 2).expm1().unsqueeze(-2) @ axes.mT
    identity = torch.eye(shape[-1], dtype=dtype).expand(shape)
    curve = PositiveDefinite().curve(identity, (unit * w).to(dtype))
    got = curve.at(size / unit, slack * size * values.abs().max().item()).frame
    close(got, identity + wanted, tolerance)
    close(got.triu(1) / size, wanted.triu(1) / size, tolerance)  # a short step keeps its digits
    excess = MAX_EXPONENT * curve.inverse_max_step / unit / values.abs().amax(-1)
    assert 0.999 < excess.min() <= excess.max() <= shape[-1] ** 0.25


def test_definite_matrices_are_told_from_all_others():
    a = symmetric(normal(500, 4, 4)) + 2 * torch.eye(4)
    wanted = torch.linalg.eigvalsh(a)[:, 0] > 0
    a[0], a[1, 3, 3], a[2, 1, 1], wanted[:3] = 0, torch.inf, torch.nan, False
    assert torch.equal(small.is_definite(a), wanted) and 50 < wanted.sum() < 450


def definite_matrices(*shape, seed):
    factors = normal(*shape, seed=seed)
    return factors @ factors.mT + torch.eye(shape[-1])


@pytest.mark.parametrize("shape", [(600, 3, 3), (30, 20, 2, 2), (600, 1, 1), (300, 6, 6), (50, 50)])
@pytest.mark.parametrize("knows_length", [True, False])
def test_the_curve_and_the_gradient_are_geoopts(shape, knows_length):
    manifold, geometry = geoopt.SymmetricPositiveDefinite(), PositiveDefinite()
    x, euclidean = definite_matrices(*shape, seed=0), normal(*shape, seed=1) / 20
    if shape[-1] > 3:  # x grows with its side, and the step must stay within the curve's rate
        euclidean /= shape[-1] ** 2 / 3
    assert small.are_many_and_small(x) == (len(shape) > 2)
    frame = geometry.frame(x)
    v = geometry.gradient(frame, euclidean)
    close(geometry.decode(frame, v), manifold.egrad2rgrad(x, euclidean))
    end = geometry.curve(frame, v).at(0.5, 0.5 * v.norm().item() if knows_length else math.inf)
    close(end.x, manifold.expmap(x, 0.5 * geometry.decode(frame, v)))
    close(end.frame @ end.frame.mT, end.x)
    assert end.valid.all()


@pytest.mark.parametrize("method", [rl.LineSearchAdam, rl.RiemannianSOAP])
def test_many_matrices_train_as_a_few_do(method):
    def trained(count):
        x = parameter(definite_matrices(4, 3, 3, seed=1).repeat(count, 1, 1), manifold)
        optimizer = method([x])
        for _ in range(30):
            optimizer.zero_grad()
            ((x * covariances.repeat(count, 1, 1)).sum() - x.logdet().sum()).backward()
            optimizer.step()
        return x.detach()[:4]

    manifold, covariances = geoopt.SymmetricPositiveDefinite(), definite_matrices(4, 3, 3, seed=0)
    few = trained(1)
    assert (few - definite_matrices(4, 3, 3, seed=1)).abs().max() > 0.1
    close(trained(150), few, 1e-5)


def test_many_precision_matrices_are_found():
    covariances = definite_matrices(600, 3, 3, seed=0)
    x = parameter(definite_matrices(600, 3, 3, seed=1), geoopt.SymmetricPositiveDefinite())
    report = solve(rl.RiemannianLBFGS, lambda x: (x * covariances).sum() - x.logdet().sum(), x)
    assert report.converged
    close(x, covariances.inverse(), 1e-6)
