"""Networks fitted on all their data, where the closure is the cost.

python benchmarks/fits.py [FIT ...] [--solvers NAME ...] [--seeds 3]

It prints the lowest loss after 1,000 evaluations and the CPU seconds, as geometric means over the
seeds. One seed can be off threefold. Full matrices run only on the fits that are small enough.
The last column is the loss that our L-BFGS has reached by the time that torch's has finished.
"""

import argparse
import bisect
import math
import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from sklearn import datasets
from torch import Tensor, nn

import torch_riemls as rl

Fit = tuple[nn.Module, Callable[[], Tensor]]
EVALUATIONS = 1000
ENDLESS = 10**6
MOST_WEIGHTS_OF_A_FULL_MATRIX = 5000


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


TUNED_ON = {make.__name__: make for make in (poisson, burgers, poisson_wide, picture)}
# No default was chosen on these.
HELD_OUT = {make.__name__: make for make in (allen_cahn, autoencoder, autoencoder_wide)}
FITS = TUNED_ON | HELD_OUT

full = partial(rl.RiemannianQuasiNewton, max_iter=ENDLESS)
SOLVERS = {
    "torch": lambda p: torch.optim.LBFGS(p, 1, ENDLESS, ENDLESS, 0, 0, 100, "strong_wolfe"),
    "lbfgs": partial(rl.RiemannianLBFGS, max_iter=ENDLESS),
    "lbfgs-scalar": partial(rl.RiemannianLBFGS, max_iter=ENDLESS, initial_scale="scalar"),
    "full": full,
    "full-self-scaled-bfgs": lambda p: full(p, update=rl.SelfScaledBFGS()),
    "full-self-scaled": lambda p: full(p, update=rl.SelfScaledBroyden()),
}


class _Spent(BaseException):
    """Not an `Exception`, so that no solver can catch it."""


class Curve(NamedTuple):
    """The loss and the CPU seconds so far, at each evaluation."""

    losses: list[float]
    seconds: list[float]

    def lowest(self, deadline: float = math.inf) -> float:
        return min(self.losses[: max(1, bisect.bisect(self.seconds, deadline))])


def run(make: Callable[[], Fit], solver: Callable, seed: int) -> Curve:
    torch.manual_seed(seed)
    net, loss = make()
    params, curve = list(net.parameters()), Curve([], [])

    def closure() -> Tensor:
        if len(curve.losses) == EVALUATIONS:
            raise _Spent
        net.zero_grad()
        value = loss()
        value.backward(inputs=params)
        curve.losses.append(value.nan_to_num(math.inf).item())
        curve.seconds.append(time.process_time() - began)
        return value

    optimizer = solver(params)
    began = time.process_time()
    with warnings.catch_warnings(), suppress(_Spent):
        warnings.simplefilter("ignore")
        optimizer.step(closure)
    return curve


def row(make: Callable[[], Fit], solvers: list[str], weights: int, seeds: int) -> list[str]:
    cells, curves = dict.fromkeys(solvers, ""), {}
    for name in solvers:
        if weights <= MOST_WEIGHTS_OF_A_FULL_MATRIX or not name.startswith("full"):
            curves[name] = [run(make, SOLVERS[name], seed) for seed in range(seeds)]
            loss = statistics.geometric_mean(curve.lowest() for curve in curves[name])
            seconds = statistics.geometric_mean(curve.seconds[-1] for curve in curves[name])
            cells[name] = f"{loss:.1e} ({seconds:.1f})"
    rivals = zip(curves.get("lbfgs", []), curves.get("torch", []), strict=False)
    in_time = [ours.lowest(theirs.seconds[-1]) for ours, theirs in rivals]
    return [*cells.values(), f"{statistics.geometric_mean(in_time):.1e}" if in_time else ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="*", default=list(FITS))
    parser.add_argument("--solvers", nargs="*", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    columns = ["fit", "weights", *arguments.solvers, "lbfgs in torch's time"]
    print("Lowest loss (seconds)\n")
    print("| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")
    for name in arguments.fits:
        weights = sum(param.numel() for param in FITS[name]()[0].parameters())
        cells = row(FITS[name], arguments.solvers, weights, arguments.seeds)
        label = f"{name} (held out)" if name in HELD_OUT else name
        print(f"| {label} | {weights:,} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
