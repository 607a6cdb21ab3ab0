"""Problems for the race that mostly take milliseconds: fixed seeds, and real data where possible.

Each has one optimal value that every local method reaches from the given start, so
"time to reach the target" means the same work for every solver.
"""

import torch
from sklearn import datasets
from sklearn.neighbors import kneighbors_graph
from torch import Tensor

from .common import F64, Problem, by_name, digits, normal, orthonormal, patches, unit_rows


def digit_graph(nodes: int) -> Tensor:
    near = kneighbors_graph(digits()[0][:nodes].numpy(), 8).toarray()
    return torch.tensor((near + near.T > 0) * 1.0)


def ordered_pca(data: Tensor, rank: int, kind: str) -> Problem:
    cov = data.T.cov()
    weights = torch.arange(rank, 0, -1, dtype=F64) / rank
    top = torch.linalg.eigvalsh(cov).flip(0)[:rank]
    start = torch.linalg.qr(normal(0, len(cov), rank))[0].contiguous()
    return Problem(
        [(kind, start)], lambda x: -(x * (cov @ x) * weights).sum(), -float(top @ weights)
    )


def pca_digits() -> Problem:
    return ordered_pca(digits()[0], 10, "stiefel")


def pca_patches() -> Problem:
    """On `geoopt.Stiefel()`, whose default metric is the canonical one."""
    data = patches("china.jpg", 16, 4000)
    return ordered_pca(data - data.mean(1, keepdim=True), 12, "canonical")


def fiedler() -> Problem:
    """The second eigenvector of a neighbour graph's Laplacian."""
    graph = digit_graph(1000)
    matrix = torch.diag(graph.sum(1)) - graph + 10 / len(graph)
    return Problem(
        [("sphere", unit_rows(normal(1, len(graph))))],
        lambda x: x @ (matrix @ x),
        float(torch.linalg.eigvalsh(matrix)[0]),
    )


def maxcut() -> Problem:
    """The low-rank form of the max-cut relaxation: one sphere for each node."""
    graph = digit_graph(600)
    return Problem(
        [("sphere", unit_rows(normal(2, len(graph), 36)))],
        lambda x: (x * (graph @ x)).sum() / len(graph),
    )


def karcher() -> Problem:
    """The affine-invariant mean of the ten digit classes' covariances."""
    x, y = digits()
    covs = torch.stack([x[y == c].T.cov() + 1e-4 * torch.eye(64) for c in range(10)])
    whiten = torch.linalg.inv(torch.linalg.cholesky(covs))

    def loss(m: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(whiten @ m @ whiten.mT).log().square().sum() / 20

    return Problem([("spd", covs.mean(0))], loss)


def student_t() -> Problem:
    """Location and scatter of a heavy-tailed law: a vector and an SPD matrix together."""
    data = torch.tensor(datasets.load_breast_cancer().data)
    data = (data - data.mean(0)) / data.std(0)
    dim, freedom = data.shape[1], 3

    def loss(mean: Tensor, scatter: Tensor) -> Tensor:
        root = torch.linalg.cholesky((scatter + scatter.mT) / 2)
        z = torch.linalg.solve_triangular(root, (data - mean).T, upper=False)
        tails = torch.log1p(z.square().sum(0) / freedom).mean()
        return root.diagonal().log().sum() + (freedom + dim) / 2 * tails

    return Problem(
        [("euclid", torch.zeros(dim, dtype=F64)), ("spd", torch.eye(dim, dtype=F64))], loss
    )


def hyperbolic_tree() -> Problem:
    """Place a binary tree's 255 inner nodes in the Poincaré ball, its leaves being fixed."""
    spread = torch.zeros(511, 5, dtype=F64)
    noise = normal(3, 511, 5)
    for node in range(1, 511):
        spread[node] = spread[(node - 1) // 2] + noise[node]
    leaves = 0.99 * unit_rows(spread[255:])
    parent = (torch.arange(1, 511) - 1) // 2

    def loss(inner: Tensor) -> Tensor:
        nodes = torch.cat([inner, leaves])
        a, b = nodes[1:], nodes[parent]
        room = (1 - a.square().sum(1)) * (1 - b.square().sum(1))
        return torch.acosh(1 + 2 * (a - b).square().sum(1) / room).square().mean()

    return Problem([("ball", 0.05 * normal(4, 255, 5))], loss)


def softmax() -> Problem:
    """No manifold at all: the case in which `torch.optim.LBFGS` is at home."""
    x, y = digits()

    def loss(weight: Tensor, bias: Tensor) -> Tensor:
        fit = torch.nn.functional.cross_entropy(x @ weight + bias, y)
        return fit + 1e-4 * (weight.square().sum() + bias.square().sum())

    return Problem(
        [("euclid", torch.zeros(64, 10, dtype=F64)), ("euclid", torch.zeros(10, dtype=F64))], loss
    )


def denoise() -> Problem:
    """Smoothed total variation on a photograph: 820,000 unknowns and a cheap loss."""
    photo = torch.tensor(datasets.load_sample_image("china.jpg") / 255)
    noisy = photo + 0.1 * normal(5, *photo.shape)

    def loss(u: Tensor) -> Tensor:
        edges = sum((u.diff(dim=d).square() + 1e-3).sqrt().sum() for d in (0, 1))
        return (u - noisy).square().sum() / 2 + 0.1 * edges

    return Problem([("euclid", noisy.clone())], loss)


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


TUNED_ON = by_name(
    pca_digits, pca_patches, fiedler, maxcut, karcher, student_t, hyperbolic_tree, softmax,
    denoise, subspace, rotations, precision, logistic, membrane, hyperbolic_means, pca_float32,
    prototypes_float32,
)  # fmt: skip
HELD_BACK = by_name(
    spherical_spline, class_axes, hyperbolic_chain, singular_vectors,
    correlation_subspace_float32, poisson_regression,
)  # fmt: skip
