"""Problems that take the peers from a tenth of a second to several. Each has one optimal value."""

import torch
from sklearn import datasets
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from .common import F64, Problem, by_name, digits, normal, orthonormal, patches, unit_rows


def photo(name: str, rows: int, columns: int) -> Tensor:
    """The middle of a photograph, at half its resolution."""
    pixels = torch.tensor(datasets.load_sample_image(name)[::2, ::2] / 255)
    top, left = (pixels.shape[0] - rows) // 2, (pixels.shape[1] - columns) // 2
    return pixels[top : top + rows, left : left + columns]


def roughness(field: Tensor) -> Tensor:
    return field.diff(dim=0).square().sum() + field.diff(dim=1).square().sum()


def headings() -> Problem:
    """Recover 24,000 unit vectors in the plane from their neighbours, and from sparse readings."""
    light = photo("china.jpg", 150, 160).mean(2)
    seen = torch.stack([(2 * light).cos(), (2 * light).sin()], 2)
    trust = (normal(40, 150, 160) > 1.5).to(F64)
    couplings = [(-8 * light.diff(dim=d).abs()).exp().clamp_min(0.1) for d in (0, 1)]

    def loss(x: Tensor) -> Tensor:
        x = x.view(150, 160, 2)
        rough = sum((c[..., None] * x.diff(dim=d).square()).sum() for d, c in enumerate(couplings))
        return rough + (trust[..., None] * (x - seen).square()).sum()

    return Problem([("sphere", unit_rows(torch.ones(24000, 2, dtype=F64)))], loss)


def bound_states() -> Problem:
    """The eight lowest states of a particle in a rough well, on a 70×70 grid."""
    t = torch.linspace(-1, 1, 70, dtype=F64)
    well = (t[:, None] ** 2 + 1.7 * t**2 + 0.3 * photo("flower.jpg", 70, 70).mean(2))[..., None]
    weights = torch.linspace(2, 1, 8, dtype=F64)

    def loss(x: Tensor) -> Tensor:
        u = x.reshape(70, 70, 8)
        walled = pad(u, (0, 0, 1, 1, 1, 1))
        kinetic = sum(walled.diff(dim=d).square().sum((0, 1)) for d in (0, 1))
        return (kinetic + (well * u.square()).sum((0, 1))) @ weights

    return Problem([("stiefel", torch.linalg.qr(normal(41, 4900, 8))[0].contiguous())], loss)


def random_features() -> Problem:
    """A softmax classifier of the digits, on 400 random features that are far from independent."""
    x, y = digits()
    features = (x @ normal(42, 64, 400) / 4).relu()

    def loss(weight: Tensor, bias: Tensor) -> Tensor:
        fit = cross_entropy(features @ weight + bias, y)
        return fit + 1e-5 * (weight.square().sum() + bias.square().sum())

    zeros = torch.zeros(401, 10, dtype=F64)
    return Problem([("euclid", zeros[:400]), ("euclid", zeros[400])], loss)


def inpainting() -> Problem:
    """Fill in a photograph smoothly from one pixel in twenty: 50,000 unknowns and a cheap loss."""
    pixels = photo("flower.jpg", 130, 130)
    known = (normal(1, 130, 130, 1) > 1.7).to(F64)

    def loss(x: Tensor) -> Tensor:
        return (known * (x - pixels).square()).sum() + roughness(x)

    return Problem([("euclid", torch.zeros_like(pixels))], loss)


def tensor_field() -> Problem:
    """The same for 1,600 positive definite 3×3 matrices. The loss ignores their geometry."""
    identity = torch.eye(3, dtype=F64)
    factors = identity + 0.3 * normal(1, 40, 40, 3, 3)
    seen, known = factors @ factors.mT + 0.1 * identity, (normal(2, 40, 40, 1, 1) > 1).to(F64)

    def loss(x: Tensor) -> Tensor:
        x = x.view(40, 40, 3, 3)
        return (known * (x - seen).square()).sum() + roughness(x)

    return Problem([("spd", identity.repeat(1600, 1, 1))], loss)


def disc_mesh() -> Problem:
    """A harmonic map of a 90×90 grid into the Poincaré disc, with one node in twenty pinned."""
    anchors = 1.1 * (photo("flower.jpg", 90, 90)[..., :2] - 0.5)
    pinned = (normal(43, 90, 90) > 1.65).to(F64)

    def stretch(a: Tensor, b: Tensor) -> Tensor:
        return (a - b).square().sum(-1) / ((1 - a.square().sum(-1)) * (1 - b.square().sum(-1)))

    def loss(x: Tensor) -> Tensor:
        x = x.view(90, 90, 2)
        edges = stretch(x[1:], x[:-1]).sum() + stretch(x[:, 1:], x[:, :-1]).sum()
        return edges + (pinned * stretch(x, anchors)).sum()

    return Problem([("ball", 0.05 * normal(44, 8100, 2))], loss)


def patch_scatter() -> Problem:
    """The inverse scatter matrix of a heavy-tailed law, for patches of 147 entries."""
    data = patches("flower.jpg", 7, 3000)
    data = data - data.mean(0)
    dim = data.shape[1]

    def loss(x: Tensor) -> Tensor:
        x = (x + x.mT) / 2
        tails = torch.log1p(((data @ x) * data).sum(1).abs() / 5).mean()
        volume = torch.linalg.cholesky(x).diagonal().log().sum()
        return (5 + dim) / 2 * tails - volume + 1e-3 * x.trace()

    return Problem([("spd", torch.eye(dim, dtype=F64))], loss)


def completion() -> Problem:
    """Two factors of rank 12 for a photograph, of which a third of the pixels are known."""
    grey = photo("china.jpg", 200, 300).mean(2)
    known = (normal(45, 200, 300) > 0.43).to(F64)

    def loss(left: Tensor, right: Tensor) -> Tensor:
        misfit = (known * (left @ right - grey)).square().sum()
        return misfit + 1.5 * (left.square().sum() + right.square().sum())

    factors = 0.1 * normal(46, 200, 12), 0.1 * normal(47, 12, 300)
    return Problem([("euclid", factor) for factor in factors], loss)


def two_sided() -> Problem:
    """Solve AXB = C for a 200×100 matrix X. The Hessian is a Kronecker product."""
    left = normal(1, 300, 200) * torch.logspace(0, -1, 200, dtype=F64) @ orthonormal(2, 200, 200)
    right = normal(3, 100, 150)
    target = left @ normal(4, 200, 100) @ right
    start = torch.zeros(200, 100, dtype=F64)
    return Problem([("euclid", start)], lambda x: (left @ x @ right - target).square().sum(), 0.0)


def colour_filter() -> Problem:
    """A robust linear map from a grey patch of 144 pixels to the 108 colours at its centre."""
    colours = patches("flower.jpg", 12, 1500).view(-1, 12, 12, 3)
    grey, centre = colours.mean(3).flatten(1), colours[:, 3:9, 3:9].flatten(1)

    def loss(weight: Tensor, bias: Tensor) -> Tensor:
        misfit = ((grey @ weight + bias - centre).square() + 0.01).sqrt().mean()
        return misfit + 1e-4 * weight.square().sum()

    zeros = torch.zeros(145, 108, dtype=F64)
    return Problem([("euclid", zeros[:144]), ("euclid", zeros[144])], loss)


def class_directions() -> Problem:
    """A unit vector for each of 300 classes of 48 features, as in a cosine classifier."""
    features = patches("china.jpg", 4, 2400)
    features = unit_rows(features - features.mean(0))
    labels = (features @ unit_rows(normal(50, 300, 48)).T + 0.1 * normal(51, 2400, 300)).argmax(1)
    prior = unit_rows(normal(50, 300, 48))

    def loss(x: Tensor) -> Tensor:
        return cross_entropy(4 * features @ x.T, labels) - 1e-4 * (x * prior).sum()

    return Problem([("sphere", unit_rows(prior + 0.1 * normal(52, 300, 48)))], loss)


def robust_frame() -> Problem:
    """The orthonormal 1,200×20 map that best predicts 20 signals from data with outliers."""
    data = normal(53, 1500, 1200) * torch.logspace(0, -1, 1200, dtype=F64)
    signals = data @ orthonormal(54, 1200, 20) + 0.05 * normal(55, 1500, 20) ** 3

    def loss(x: Tensor) -> Tensor:
        return ((data @ x - signals).square() + 0.1).sqrt().mean()

    return Problem([("stiefel", torch.linalg.svd(data.T @ signals, False)[0].contiguous())], loss)


def group_scatters() -> Problem:
    """Heavy-tailed 12×12 precision matrices for 400 groups, each drawn towards their mean."""
    data = patches("china.jpg", 2, 16000).view(400, 40, 12)
    data = 5 * (data - data.mean(1, keepdim=True))

    def loss(x: Tensor) -> Tensor:
        x = (x + x.mT) / 2
        tails = torch.log1p(((data @ x) * data).sum(-1).abs() / 4).mean(1)
        volume = torch.linalg.cholesky(x).diagonal(0, -2, -1).log().sum(-1)
        spread = (x - x.mean(0)).square().sum()
        return (8 * tails - volume).sum() + 1e-3 * spread + 0.01 * x.diagonal(0, -2, -1).sum()

    return Problem([("spd", torch.eye(12, dtype=F64).repeat(400, 1, 1))], loss)


TUNED_ON = by_name(
    headings, bound_states, random_features, inpainting, tensor_field, completion, two_sided
)
HELD_BACK = by_name(
    disc_mesh, patch_scatter, colour_filter, class_directions, robust_frame, group_scatters
)
