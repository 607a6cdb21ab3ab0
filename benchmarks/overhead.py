"""The optimizer's own time and memory, apart from the closure's.

python benchmarks/overhead.py [--threads 1]
"""

import argparse
import math
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import geoopt
import torch
from harness.fresh_process import in_fresh_process
from torch import Tensor

from torch_riemls import RiemannianLBFGS

PAIRS, ITERATIONS, REPEATS = 20, 80, 7
SETTINGS = {"history_size": PAIRS, "tolerance_grad": 0, "tolerance_change": 0, "max_eval": 10**6}
OURS = partial(RiemannianLBFGS, **SETTINGS)
TORCH = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe", **SETTINGS)
MANIFOLDS = {
    "sphere": (geoopt.Sphere, (16,)),
    "Stiefel": (geoopt.Stiefel, (8, 3)),
    "SPD": (geoopt.SymmetricPositiveDefinite, (4, 4)),
    "ball": (geoopt.PoincareBall, (8,)),
}
Make = Callable[[], list[Tensor]]


class Quadratic:
    """An ill-conditioned loss with its gradient in closed form, which times itself."""

    def __init__(self, params: list[Tensor], reach: float = 0.2) -> None:
        self.params, self.seconds = params, 0.0
        self.sizes = [param.numel() for param in params]
        generator = torch.Generator().manual_seed(0)
        noise = partial(torch.rand, sum(self.sizes), dtype=params[0].dtype, generator=generator)
        self.curvature = noise().mul_(math.log(1e5)).exp_()
        self.target = noise().sub_(0.5).mul_(reach).add_(self.flat())

    def flat(self) -> Tensor:
        return torch.cat([param.detach().flatten() for param in self.params])

    def __call__(self) -> Tensor:
        began = time.perf_counter()
        error = self.flat().sub_(self.target)
        gradient = self.curvature * error
        for param, part in zip(self.params, gradient.split(self.sizes), strict=True):
            param.grad = part.view_as(param)
        loss = error @ gradient / 2
        self.seconds += time.perf_counter() - began
        return loss


def own_time(method: Callable, make: Make) -> float:
    """Seconds for each iteration, once the history is full."""
    params = make()
    optimizer, closure = method(params, max_iter=PAIRS + 1), Quadratic(params)
    optimizer.step(closure)
    optimizer.param_groups[0]["max_iter"] = ITERATIONS
    closure.seconds, began = 0.0, time.perf_counter()
    optimizer.step(closure)
    seconds = time.perf_counter() - began - closure.seconds
    if isinstance(optimizer, RiemannianLBFGS):
        return seconds / optimizer.report.iterations
    return seconds / (optimizer.state[params[0]]["n_iter"] - PAIRS - 1)


def compare(first: tuple[Callable, Make], second: tuple[Callable, Make]) -> str:
    """Median times, and the median ratio within a round, which a slow spell cancels out of."""
    rounds = [(own_time(*first), own_time(*second)) for _ in range(REPEATS)]
    times = " ".join(f"{median(each) * 1e6:8.0f} µs" for each in zip(*rounds, strict=True))
    return f"{times} {median(a / b for a, b in rounds):5.2f}x"


def plain(count: int, size: int, dtype: torch.dtype = torch.float64) -> list[Tensor]:
    return [torch.nn.Parameter(torch.zeros(size, dtype=dtype)) for _ in range(count)]


def identities(manifold: type, count: int, *shape: int, bias: int = 0) -> list[Tensor]:
    """In float32, which leaves no room to compress the history."""
    start = torch.eye(*shape).repeat(count, 1, 1).squeeze(0)
    return [geoopt.ManifoldParameter(start, manifold=manifold()), *plain(bias, 10, torch.float32)]


def curved(kind: str, batched: bool) -> list[Tensor]:
    cls, shape = MANIFOLDS[kind]
    torch.manual_seed(0)
    points = 0.2 * torch.randn(200, *shape, dtype=torch.float64)
    points = points @ points.mT + torch.eye(shape[0]) if kind == "SPD" else cls().projx(points)
    parts = [points] if batched else points
    return [geoopt.ManifoldParameter(part.clone(), manifold=cls()) for part in parts]


def peak_copies(make: Make) -> float:
    """How far a run raises a fresh process's peak memory, in copies of the parameters."""
    torch.set_num_threads(1)
    own_time(OURS, partial(plain, 1, 1000))  # loads what is loaded lazily
    params = make()
    closure = Quadratic(params, reach=1e-4)
    closure(), closure()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    optimizer = OURS(params, max_iter=2 * PAIRS)
    optimizer.step(closure)
    assert optimizer.report.iterations > PAIRS, "the history did not fill"
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return grown * (1 if sys.platform == "darwin" else 1024) / sum(p.nbytes for p in params)


LARGE = {
    "500,000, float64": partial(plain, 1, 500_000),
    "5,000,000, float64": partial(plain, 1, 5_000_000),
    "10,000,000, float32": partial(plain, 1, 10_000_000, torch.float32),
    "10 × 1,000,000, float32": partial(plain, 10, 1_000_000, torch.float32),
    "spheres 200,000 × 50": partial(identities, geoopt.Sphere, 4000, 50, 50),
    "Stiefel 1,000,000 × 10": partial(identities, geoopt.Stiefel, 1, 1_000_000, 10),
    "the same and a bias": partial(identities, geoopt.Stiefel, 1, 1_000_000, 10, bias=1),
    "Stiefel 25,000 × 20 × 20": partial(identities, geoopt.Stiefel, 25_000, 20, 20),
    "SPD 25,000 × 20 × 20": partial(identities, geoopt.SymmetricPositiveDefinite, 25_000, 20, 20),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    torch.set_num_threads(parser.parse_args().threads)

    # A child starts with its parent's peak, so this comes before the parent grows.
    print(f"Peak memory with {PAIRS} pairs, in copies of the parameters")
    for label, make in LARGE.items():
        print(f"  {label:32} {in_fresh_process(peak_copies, make):6.1f}")

    print("Own time for each iteration: torch.optim.LBFGS, ours, ratio")
    for count, size in ((1, 1000), (100, 100), (1, 50_000), (1, 500_000)):
        make = partial(plain, count, size)
        print(f"  {count:3} × {size:<7,} {compare((TORCH, make), (OURS, make))}")

    print("200 small parameters, the same as one batch, ratio")
    for kind in MANIFOLDS:
        many, one = ((OURS, partial(curved, kind, batched)) for batched in (False, True))
        print(f"  {kind:13} {compare(many, one)}")


if __name__ == "__main__":
    main()
