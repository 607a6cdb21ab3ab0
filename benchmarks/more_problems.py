"""More problems for the race, some in float32. Each has one optimal value."""

import torch
from problems import F64, Problem, digits, normal, ordered_pca, patches, unit_rows
from sklearn import datasets
from torch import Tensor


def orthonormal(seed: int, *shape: int) -> Tensor:
    return torch.linalg.qr(normal(seed, *shape))[0].contiguous()


def subspace() -> Problem:
    """The leading subspace of image patches: no column is preferred, so minimizers form a set."""
    cov = patches("flower.jpg", 8, 3000).T.cov()
    top = torch.linalg.eigvalsh(cov)[-8:].sum()
    start = orthonormal(10, len(cov), 8)
    return Problem([("stiefel", start)], lambda x: -(x * (cov @ x)).sum(), -float(top))


def rotations() -> Problem:
    """Recover 150 rotations from exact relative ones along a ring with chords."""
    spin = 0.5 * normal(11, 150, 3, 3)
    truth = torch.matrix_exp(spin - spin.mT)
    i = torch.arange(150).repeat(2)
    j = torch.cat([(i[:150] + 1) % 150, (i[:150] + 7) % 150])
    relative = truth[i] @ truth[j].mT
    spin = 0.3 * normal(12, 150, 3, 3)
    start = torch.matrix_exp(spin - spin.mT) @ truth
    return Problem([("stiefel", start)], lambda x: (x[i] - relative @ x[j]).square().sum(), 0.0)


def precision() -> Problem:
    """A Gaussian's maximum-likelihood precision matrix, for data in their raw units."""
    cov = torch.tensor(datasets.load_wine().data).T.cov()

    def loss(x: Tensor) -> Tensor:
        return (cov * x).sum() - 2 * torch.linalg.cholesky((x + x.mT) / 2).diagonal().log().sum()

    return Problem([("spd", torch.diag(1 / cov.diagonal()))], loss, float(len(cov) + cov.logdet()))


def logistic() -> Problem:
    """Logistic regression on features whose scales differ by a factor of a few hundred."""
    x, y = map(torch.tensor, datasets.load_breast_cancer(return_X_y=True))
    x = (x - x.mean(0)) / x.std(0).sqrt()

    def loss(weight: Tensor, bias: Tensor) -> Tensor:
        fit = torch.nn.functional.binary_cross_entropy_with_logits(x @ weight + bias, y.to(F64))
        return fit + 1e-4 * weight.square().sum()

    zeros = torch.zeros(31, dtype=F64)
    return Problem([("euclid", zeros[:30]), ("euclid", zeros[30:])], loss)


def membrane() -> Problem:
    """A minimal surface over a 60×60 grid, with a wavy rim."""
    t = torch.linspace(0, 1, 62, dtype=F64)
    rim = 0.3 * torch.sin(6 * t)[:, None] * torch.cos(4 * t)
    rim[1:-1, 1:-1] = 0

    def loss(inside: Tensor) -> Tensor:
        u = 61 * (rim + torch.nn.functional.pad(inside, (1, 1, 1, 1)))
        return (1 + u.diff(dim=0)[:, :-1].square() + u.diff(dim=1)[:-1].square()).sqrt().mean()

    return Problem([("euclid", torch.zeros(60, 60, dtype=F64))], loss)


def hyperbolic_means() -> Problem:
    """The Fréchet means of 40 clouds of unequal size in the Poincaré ball."""
    clouds = unit_rows(normal(13, 40, 1, 8) + 0.4 * normal(14, 40, 60, 8))
    clouds = clouds * (0.7 + 0.28 * normal(15, 40, 60, 1).sigmoid())
    present = torch.arange(60) < torch.linspace(3, 60, 40)[:, None]

    def loss(means: Tensor) -> Tensor:
        a = means[:, None]
        room = (1 - a.square().sum(-1)) * (1 - clouds.square().sum(-1))
        distances = torch.acosh(1 + 2 * (a - clouds).square().sum(-1) / room)
        return (present * distances.square()).mean()

    return Problem([("ball", 0.05 * normal(16, 40, 8))], loss)


def pca_float32() -> Problem:
    data = patches("flower.jpg", 10, 3000)
    reference, cov = ordered_pca(data, 6, "canonical"), data.T.cov().float()
    weights = torch.arange(6, 0, -1) / 6
    start = reference.blocks[0][1].float()
    return Problem(
        [("canonical", start)], lambda x: -(x * (cov @ x) * weights).sum(), reference.optimum
    )


def prototypes_float32() -> Problem:
    """A cosine classifier for the digits: one unit vector for each class."""
    x, y = digits()
    x = unit_rows(x - x.mean(0)).float()

    def loss(prototypes: Tensor) -> Tensor:
        return torch.nn.functional.cross_entropy(10 * x.to(prototypes) @ prototypes.T, y)

    return Problem([("sphere", unit_rows(normal(17, 10, 64)).float())], loss)


PROBLEMS = {
    make.__name__: make
    for make in (
        subspace,
        rotations,
        precision,
        logistic,
        membrane,
        hyperbolic_means,
        pca_float32,
        prototypes_float32,
    )
}
