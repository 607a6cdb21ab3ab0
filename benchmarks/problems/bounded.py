"""Problems with bounds. The method was chosen on `TUNED_ON`, and is judged on `HELD_BACK` too."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad, softplus

F64, INF = torch.float64, math.inf


class Problem(NamedTuple):
    loss: Callable[[Tensor], Tensor]
    start: Tensor
    lower: Tensor | float
    upper: Tensor | float


def _normal(*shape):
    return torch.randn(*shape, dtype=F64)


def _uniform(*shape):
    return torch.rand(*shape, dtype=F64)


def _full(size, value):
    return torch.full((size,), value, dtype=F64)


def _definite(n, condition):
    axes = torch.linalg.qr(_normal(n, n)).Q
    return axes * condition ** torch.linspace(0, 1, n, dtype=F64) @ axes.T


def _grid(n):
    line = torch.linspace(0, 1, n + 2, dtype=F64)[1:-1]
    return torch.meshgrid(line, line, indexing="ij")


def _differences(u):
    u = pad(u, (1, 1, 1, 1))
    return u.diff(dim=0)[:, :-1], u.diff(dim=1)[:-1]


def _dirichlet(u):
    return sum(d.square().sum() for d in _differences(u)) / 2


def nnls():
    a = _uniform(300, 200)
    b = a @ _normal(200).relu() + _normal(300)
    return Problem(lambda x: (a @ x - b).square().sum(), _full(200, 0.0), 0, INF)


def spectrum():
    """Overlapping peaks: nearly collinear columns, and few positive entries."""
    t = torch.linspace(0, 1, 200, dtype=F64)
    a = (-((t[:, None] - t[::2]) / 0.03).square()).exp()
    b = a @ (_uniform(100) * (_uniform(100) < 0.1)) + 0.02 * _normal(200)
    return Problem(lambda x: (a @ x - b).square().sum(), _full(100, 0.5), 0, INF)


def factorization():
    data = _normal(40, 5).relu() @ _normal(5, 30).relu() + 0.1 * _uniform(40, 30)
    return Problem(lambda x: (x[:40] @ x[40:].T - data).square().sum(), _uniform(70, 5), 0, INF)


def obstacle():
    a, b = _grid(60)
    floor = (9.2 * a + _uniform(1)).sin() * (9.3 * b).sin()
    return Problem(
        lambda u: _dirichlet(u) - u.sum() / 61**2, floor**3, floor**3, floor.square() + 0.02
    )


def torsion():
    a, b = _grid(70)
    room, force = torch.stack([a, 1 - a, b, 1 - b]).amin(0), 5 + 5 * _uniform(1).item()
    return Problem(lambda u: _dirichlet(u) - force * u.sum() / 71**2, room, -room, room)


def image():
    """Deblurring, where half of the pixels are black or white."""
    sharp = conv2d(_normal(1, 56, 56), torch.ones(1, 1, 9, 9, dtype=F64) / 9).add(0.5).clamp(0, 1)
    kernel = torch.ones(1, 1, 5, 5, dtype=F64) / 25
    seen = conv2d(sharp, kernel, padding=2) + 0.01 * _normal(1, 48, 48)

    def loss(x):
        return (conv2d(x, kernel, padding=2) - seen).square().sum() + 1e-3 * _dirichlet(x[0])

    return Problem(loss, seen.clamp(0, 1), 0, 1)


def gaussian_process():
    """Length scales, signal and noise, without logarithms. Three inputs are irrelevant."""
    inputs = _uniform(50, 6)
    y = (4 * inputs[:, 0]).sin() + inputs[:, 1] * inputs[:, 2] + 0.05 * _normal(50)
    gaps = (inputs[:, None] - inputs).square()

    def loss(x):
        kernel = x[6] * (-gaps @ x[:6] ** -2 / 2).exp() + x[7] * torch.eye(50, dtype=F64)
        return y @ torch.linalg.solve(kernel, y) + kernel.logdet()

    return Problem(loss, _full(8, 1.0), torch.tensor([0.05] * 7 + [1e-4], dtype=F64), 10)


def degenerate():
    """A third of the entries end on their bound with a zero multiplier."""
    h, kind = _definite(150, 1e3), torch.arange(150) % 3
    best, push = _uniform(150) * (kind == 0), _uniform(150) * (kind == 1)
    return Problem(lambda x: (x - best) @ h @ (x - best) / 2 + push @ x, _full(150, 1.0), 0, INF)


def badly_scaled():
    h, scales, centre = _definite(30, 30), 10 ** (3 * _uniform(30) - 2), 1.5 * _normal(30)
    return Problem(
        lambda x: (x / scales - centre) @ h @ (x / scales - centre), 0 * scales, -scales, scales
    )


def rosenbrock():
    """Every seventh entry is fixed, and every other one has a bound in its way."""
    lower, upper = _full(50, -2.0), _full(50, 2.0)
    upper[::2] = 0.5 + _uniform(25)
    lower[::7] = upper[::7]

    def loss(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    return Problem(loss, lower, lower, upper)


def indefinite():
    """A quadratic whose local minimizers are vertices, or nearly."""
    h = _normal(100, 100)
    h = (h + h.T) / 20 - 0.5 * torch.eye(100, dtype=F64)
    c = _normal(100)
    return Problem(lambda x: x @ h @ x / 2 + c @ x, _full(100, 0.0), -1, 1)


def entropy():
    """The slope is infinite at the bound, and the loss is not defined there."""
    a, c = _normal(20, 60), 2 * _normal(60)
    return Problem(
        lambda x: (x * x.log()).sum() + c @ x + (a @ x).square().sum(), _full(60, 1.0), 1e-12, 2
    )


def exponentials():
    """A small curve fit, with one rate stopped by its bound."""
    t = torch.linspace(0, 5, 40, dtype=F64)[:, None]
    y = (-t * torch.tensor([0.3, 1.5, 6.0])).exp() @ (1 + _uniform(3)) + 0.01 * _normal(40)
    start = torch.tensor([1, 1, 1, 0, 1, 2], dtype=F64)
    return Problem(lambda x: ((-t * x[3:]).exp() @ x[:3] - y).square().sum(), start, 0, 4)


def svm_dual():
    points = _normal(300, 4)
    labels = (points[:, 0] * points[:, 1] + 0.3 * _normal(300)).sign()
    h = (-torch.cdist(points, points).square() / 4).exp() * labels * labels[:, None]
    return Problem(lambda x: x @ h @ x / 2 - x.sum(), _full(300, 0.0), 0, 10)


def bearing():
    """The pressure in a journal bearing."""
    angle = 2 * math.pi * _grid(50)[0]
    gap = 1 + (0.1 + 0.4 * _uniform(1)) * torch.linspace(0, 2 * math.pi, 51, dtype=F64).cos()

    def loss(u):
        along, across = _differences(u)
        stiffness = gap[:, None] ** 3 * (3 * along.square() + across.square() / 3)
        return stiffness.sum() / 2 - 0.01 * (angle.sin() * u).sum()

    return Problem(loss, angle.sin().relu(), 0, INF)


def sparse_logistic():
    """An L1 penalty, with each weight split into its positive and negative part."""
    a = _normal(200, 150) + 0.7 * _normal(200, 1)
    a = a * (a[:, :10].sum(1) + _normal(200)).sign()[:, None]
    return Problem(
        lambda x: softplus(-a @ (x[:150] - x[150:])).sum() + x.sum(), _full(300, 0.0), 0, INF
    )


def tomography():
    """Poisson counts. The loss is infinite at the corner of the box."""
    a = _uniform(400, 150) * (_uniform(400, 150) < 0.1)
    counts = torch.poisson(a @ (20 * _normal(150).relu()))
    return Problem(lambda x: (a @ x - counts.xlogy(a @ x + 1e-9)).sum(), _full(150, 1.0), 0, INF)


def minimal_surface():
    a, b = _grid(40)
    floor = ((a - 0.5).abs().maximum((b - 0.5).abs()) < 0.15 + 0.1 * _uniform(1)).to(F64) * 0.3

    def loss(u):
        return (41**-2 + sum(d.square() for d in _differences(u))).sqrt().sum() / 41

    return Problem(loss, floor, floor, INF)


def control():
    """A chain of integrators, steered by a force that is mostly at its limit."""
    goal = 0.15 + 0.05 * _uniform(1).item()

    def loss(force):
        speed = force.cumsum(0) / 200
        return (speed.cumsum(0) / 200 - goal).square().mean() + 1e-5 * force.square().mean()

    return Problem(loss, _full(200, 0.0), -1, 1)


TUNED_ON = [nnls, spectrum, factorization, obstacle, torsion, image, gaussian_process, degenerate]
TUNED_ON += [badly_scaled, rosenbrock, indefinite, entropy, exponentials]
HELD_BACK = [svm_dual, bearing, sparse_logistic, tomography, minimal_surface, control]
