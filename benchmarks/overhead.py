"""The optimizer's own CPU time on one thread, apart from the closure's.

python benchmarks/overhead.py
"""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import geoopt
import torch
from problems.quadratic import Quadratic, plain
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


def compare(first: tuple[Callable, Make], second: tuple[Callable, Make]) -> str:
    """Median times, and the median ratio within a round, which a slow spell cancels out of."""
    rounds = [(own_time(*first), own_time(*second)) for _ in range(REPEATS)]
    times = " ".join(f"{median(each) * 1e6:8.0f} µs" for each in zip(*rounds, strict=True))
    return f"{times} {median(a / b for a, b in rounds):5.2f}x"


def curved(kind: str, batched: bool) -> list[Tensor]:
    cls, shape = MANIFOLDS[kind]
    torch.manual_seed(0)
    points = 0.2 * torch.randn(200, *shape, dtype=torch.float64)
    points = points @ points.mT + torch.eye(shape[0]) if kind == "SPD" else cls().projx(points)
    parts = [points] if batched else points
    return [geoopt.ManifoldParameter(part.clone(), manifold=cls()) for part in parts]


def main() -> None:
    torch.set_num_threads(1)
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
