"""Small problems on which no default was chosen. Each has one optimal value.

They judge the defaults. Do not tune on them: write new ones for that.
"""

import torch
from more_problems import orthonormal
from problems import F64, Problem, digits, normal, unit_rows
from sklearn import datasets
from torch import Tensor


def standardized(data: Tensor) -> Tensor:
    return (data - data.mean(0)) / data.std(0)


def spherical_spline() -> Problem:
    """A smooth path of 50 directions in space through noisy observations."""
    t = torch.linspace(0, 5, 50, dtype=F64)
    seen = unit_rows(torch.stack([t.cos(), t.sin(), t / 3 - 1], 1) + 0.2 * normal(20, 50, 3))

    def loss(path: Tensor) -> Tensor:
        return (path - seen).square().sum() + 5 * path.diff(n=2, dim=0).square().sum()

    return Problem([("sphere", seen.clone())], loss)


def class_axes() -> Problem:
    """The leading principal axis of each digit class: ten independent unit vectors."""
    x, y = digits()
    covs = torch.stack([x[y == c].T.cov() for c in range(10)])
    return Problem(
        [("sphere", unit_rows(normal(21, 10, 64)))],
        lambda axes: -(axes[:, None] @ covs @ axes[..., None]).sum(),
        -float(torch.linalg.eigvalsh(covs)[:, -1].sum()),
    )


def hyperbolic_chain() -> Problem:
    """Smooth a noisy track of 30 points in the Poincaré ball."""
    walk = 0.25 * normal(22, 30, 4).cumsum(0)
    seen = unit_rows(walk) * (walk.norm(dim=1, keepdim=True) / 2).tanh()

    def cosh_distance(a: Tensor, b: Tensor) -> Tensor:
        room = (1 - a.square().sum(1)) * (1 - b.square().sum(1))
        return 1 + 2 * (a - b).square().sum(1) / room

    def loss(track: Tensor) -> Tensor:
        return cosh_distance(track, seen).sum() + 8 * cosh_distance(track[1:], track[:-1]).sum()

    return Problem([("ball", 0.05 * normal(23, 30, 4))], loss)


def singular_vectors() -> Problem:
    """The four leading pairs of singular vectors between the digits' upper and lower halves."""
    x = digits()[0]
    cross, weights = x.T.cov()[:32, 32:], torch.tensor([4, 3, 2, 1], dtype=F64)
    return Problem(
        [("stiefel", orthonormal(24, 32, 4)), ("stiefel", orthonormal(25, 32, 4))],
        lambda u, v: -(u * (cross @ v) * weights).sum(),
        -float(torch.linalg.svdvals(cross)[:4] @ weights),
    )


def correlation_subspace_float32() -> Problem:
    """The leading five-dimensional subspace of 30 standardized measurements."""
    cov = standardized(torch.tensor(datasets.load_breast_cancer().data)).T.cov()
    narrow = cov.float()
    return Problem(
        [("stiefel", orthonormal(26, 30, 5).float())],
        lambda x: -(x * (narrow @ x)).sum(),
        -float(torch.linalg.eigvalsh(cov)[-5:].sum()),
    )


def poisson_regression() -> Problem:
    """A log-linear model of the diabetes scores, with plain weights and a bias."""
    x, y = map(torch.tensor, datasets.load_diabetes(return_X_y=True))
    x = standardized(x)

    def loss(weight: Tensor, bias: Tensor) -> Tensor:
        logs = x @ weight + bias
        return (logs.exp() - y * logs).mean()

    zeros = torch.zeros(11, dtype=F64)
    return Problem([("euclid", zeros[:10]), ("euclid", zeros[10:])], loss)


PROBLEMS = {
    make.__name__: make
    for make in (
        spherical_spline,
        class_axes,
        hyperbolic_chain,
        singular_vectors,
        correlation_subspace_float32,
        poisson_regression,
    )
}
