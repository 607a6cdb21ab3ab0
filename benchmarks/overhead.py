"""The own time of L-BFGS

    python benchmarks/overhead.py

Microseconds for each iteration outside the closure, with 20 pairs, in float64. Times and ratios
are medians of five paired rounds. The second table compares 200 small parameters with one tensor
that holds the same points.
"""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import geoopt
import torch
from harness.markdown import print_heading, print_row
from problems.quadratic import Quadratic, plain
from torch import Tensor

from torch_riemls import RiemannianLBFGS

PAIRS, ITERATIONS, REPEATS = 20, 50, 5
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


def own_time(method: Callable, make: Make) -> float:
    """Seconds for each iteration, once the history is full."""
    params = make()
    optimizer, closure = method(params, max_iter=PAIRS + 1), Quadratic(params)
    optimizer.step(closure)
    optimizer.param_groups[0]["max_iter"] = ITERATIONS
    closure.seconds, began = 0.0, time.process_time()
    optimizer.step(closure)
    seconds = time.process_time() - began - closure.seconds
    if isinstance(optimizer, RiemannianLBFGS):
        return seconds / optimizer.report.iterations
    return seconds / (optimizer.state[params[0]]["n_iter"] - PAIRS - 1)


def compare(first: tuple[Callable, Make], second: tuple[Callable, Make]) -> list[str]:
    """Median times, and the median ratio within a round, which a slow spell cancels out of."""
    rounds = [(own_time(*first), own_time(*second)) for _ in range(REPEATS)]
    times = [f"{median(each) * 1e6:,.0f}" for each in zip(*rounds, strict=True)]
    return [*times, f"{median(a / b for a, b in rounds):.1f}"]


def curved(kind: str, batched: bool) -> list[Tensor]:
    cls, shape = MANIFOLDS[kind]
    torch.manual_seed(0)
    points = 0.2 * torch.randn(200, *shape, dtype=torch.float64)
    points = points @ points.mT + torch.eye(shape[0]) if kind == "SPD" else cls().projx(points)
    parts = [points] if batched else points
    return [geoopt.ManifoldParameter(part.clone(), manifold=cls()) for part in parts]


def main() -> None:
    torch.set_num_threads(1)
    print(f"# {__doc__}", end="")
    print_heading("tensors × entries", "`torch.optim.LBFGS`", "`RiemannianLBFGS`", "ratio")
    for count, size in ((1, 1000), (100, 100), (1, 50_000), (1, 500_000)):
        make = partial(plain, count, size)
        print_row(f"{count} × {size:,}", *compare((TORCH, make), (OURS, make)))

    print_heading("manifold", "200 parameters", "one tensor", "ratio")
    for kind in MANIFOLDS:
        many, one = ((OURS, partial(curved, kind, batched)) for batched in (False, True))
        print_row(kind, *compare(many, one))


if __name__ == "__main__":
    main()
