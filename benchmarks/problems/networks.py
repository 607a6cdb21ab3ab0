"""Networks that are fitted to all their data. Most are physics-informed."""

import math
from collections.abc import Callable

import torch
from sklearn import datasets
from torch import Tensor, nn

from .common import by_name

Fit = tuple[nn.Module, Callable[[], Tensor]]


def network(width: int, dtype: torch.dtype, outputs: int = 1) -> nn.Sequential:
    net = nn.Sequential(
        nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(),
        nn.Linear(width, width), nn.Tanh(), nn.Linear(width, outputs),
    ).to(dtype)  # fmt: skip
    for layer in net[::2]:
        nn.init.xavier_normal_(layer.weight)
        nn.init.zeros_(layer.bias)
    return net


def derivatives(u: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0].unbind(1)


def unit_square(count: int, dtype: torch.dtype) -> tuple[Tensor, list[Tensor]]:
    """Points inside, and points on the sides x = 0, x = 1, y = 0 and y = 1."""
    s = torch.linspace(0, 1, 25, dtype=dtype)
    sides = [torch.stack(p, 1) for p in [(0 * s, s), (0 * s + 1, s), (s, 0 * s), (s, 0 * s + 1)]]
    return torch.quasirandom.SobolEngine(2).draw(count, dtype=dtype).requires_grad_(), sides


def poisson(width: int = 20, dtype: torch.dtype = torch.float64) -> Fit:
    net, (x, sides) = network(width, dtype), unit_square(256, dtype)
    source = 5 * math.pi**2 * ((math.pi * x[:, 0]).sin() * (2 * math.pi * x[:, 1]).sin()).detach()

    def loss() -> Tensor:
        ux, uy = derivatives(net(x), x)
        residual = derivatives(ux, x)[0] + derivatives(uy, x)[1] + source
        return residual.square().mean() + 100 * net(torch.cat(sides)).square().mean()

    return net, loss


def poisson_wide() -> Fit:
    return poisson(100, torch.float32)


def burgers() -> Fit:
    net, (x, sides) = network(20, torch.float32), unit_square(512, torch.float32)
    edge = torch.cat(sides[:3])
    known = (2 * math.pi * edge[:, 0]).sin()

    def loss() -> Tensor:
        u = net(x)[:, 0]
        ux, ut = derivatives(u, x)
        residual = ut + u * ux / 2 - 0.01 * derivatives(ux, x)[0]
        return residual.square().mean() + (net(edge)[:, 0] - known).square().mean()

    return net, loss


def picture() -> Fit:
    pixels = torch.tensor(datasets.load_sample_image("flower.jpg")[100:340:10, 200:440:10] / 255)
    colours = pixels.float().flatten(0, 1)
    places = torch.cartesian_prod(*[torch.linspace(-4, 4, 24)] * 2)
    net = network(160, torch.float32, 3)
    return net, lambda: (net(places) - colours).square().mean()


def allen_cahn() -> Fit:
    """A reaction-diffusion equation in x and t, with insulated ends."""
    net, (x, sides) = network(24, torch.float64), unit_square(256, torch.float64)
    ends, start = torch.cat(sides[:2]).requires_grad_(), sides[2]
    known = (2 * math.pi * start[:, 0]).cos() / 2

    def loss() -> Tensor:
        u = net(x)[:, 0]
        ux, ut = derivatives(u, x)
        residual = ut - 0.02 * derivatives(ux, x)[0] - 3 * (u - u**3)
        errors = residual, derivatives(net(ends), ends)[0], net(start)[:, 0] - known
        return sum(error.square().mean() for error in errors)

    return net, loss


def autoencoder(width: int = 200) -> Fit:
    images = torch.tensor(datasets.load_digits().data[:300] / 16).float()
    net = nn.Sequential(
        nn.Linear(64, width), nn.SiLU(), nn.Linear(width, 8),
        nn.Linear(8, width), nn.SiLU(), nn.Linear(width, 64),
    )  # fmt: skip
    return net, lambda: (net(images) - images).square().mean()


def autoencoder_wide() -> Fit:
    return autoencoder(1000)


TUNED_ON = by_name(poisson, burgers, poisson_wide, picture)
HELD_BACK = by_name(allen_cahn, autoencoder, autoencoder_wide)
