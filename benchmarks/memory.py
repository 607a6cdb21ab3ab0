"""How far a run raises a fresh process's peak memory, in copies of the weights.

python benchmarks/memory.py

The closure's own peak, with `grad`, is not counted.
"""

from collections.abc import Callable
from functools import partial

import geoopt
import torch
from harness.fresh_process import in_fresh_process, peak_bytes
from problems.quadratic import Quadratic, plain
from torch import Tensor

import torch_riemls as rl

PAIRS, ITERATIONS = 20, 25
Make = Callable[[], list[Tensor]]
LBFGS = partial(rl.RiemannianLBFGS, history_size=PAIRS)


def layers(count: int, side: int) -> list[Tensor]:
    return [torch.nn.Parameter(torch.zeros(side, side)) for _ in range(count)]


def identities(manifold: type, count: int, *shape: int, bias: int = 0) -> list[Tensor]:
    """In float32, which leaves no room to compress the history."""
    start = torch.eye(*shape).repeat(count, 1, 1).squeeze(0)
    return [geoopt.ManifoldParameter(start, manifold=manifold()), *plain(bias, 10, torch.float32)]


def peak_copies(method: Callable, make: Make) -> float:
    torch.set_num_threads(1)
    method = partial(method, max_iter=ITERATIONS, tolerance_grad=0, tolerance_change=0)
    method(few := layers(2, 16)).step(Quadratic(few))  # loads what is loaded lazily
    params = make()
    closure = Quadratic(params, reach=1e-4)
    closure(), closure()
    before = peak_bytes()
    optimizer = method(params)
    optimizer.step(closure)
    if isinstance(optimizer, rl.RiemannianLBFGS):
        assert optimizer.report.iterations > PAIRS, "the history did not fill"
    return (peak_bytes() - before) / sum(param.nbytes for param in params)


NETWORK = partial(layers, 20, 500)
OPTIMIZERS = {
    "RiemannianGD": (rl.RiemannianGD, NETWORK),
    "RiemannianCG": (rl.RiemannianCG, NETWORK),
    "RiemannianTrustRegion": (partial(rl.RiemannianTrustRegion, max_eval=60), NETWORK),
    "RiemannianLBFGS": (LBFGS, NETWORK),
    "the same with Kronecker factors": (partial(LBFGS, initial_scale="kronecker"), NETWORK),
    "torch.optim.LBFGS": (
        partial(torch.optim.LBFGS, history_size=PAIRS, max_eval=99, line_search_fn="strong_wolfe"),
        NETWORK,
    ),
    "RiemannianQuasiNewton, on 2,500 weights": (rl.RiemannianQuasiNewton, partial(layers, 1, 50)),
}
PARAMETERS = {
    "5,000,000 in float64": partial(plain, 1, 5_000_000),
    "10,000,000": partial(plain, 1, 10_000_000, torch.float32),
    "spheres 200,000 × 50": partial(identities, geoopt.Sphere, 4000, 50, 50),
    "Stiefel 1,000,000 × 10": partial(identities, geoopt.Stiefel, 1, 1_000_000, 10),
    "the same and a bias": partial(identities, geoopt.Stiefel, 1, 1_000_000, 10, bias=1),
    "Stiefel 25,000 × 20 × 20": partial(identities, geoopt.Stiefel, 25_000, 20, 20),
    "SPD 25,000 × 20 × 20": partial(identities, geoopt.SymmetricPositiveDefinite, 25_000, 20, 20),
}


def print_table(title: str, rows: dict[str, tuple[Callable, Make]]) -> None:
    print(f"\n| {title} | copies |\n| --- | --- |")
    for label, row in rows.items():
        print(f"| {label} | {in_fresh_process(peak_copies, *row):,.1f} |", flush=True)


if __name__ == "__main__":
    print_table(f"20 float32 matrices of 500 × 500; L-BFGS with {PAIRS} pairs", OPTIMIZERS)
    print_table("RiemannianLBFGS on", {label: (LBFGS, make) for label, make in PARAMETERS.items()})
