"""The memory of a full-batch fit

    python benchmarks/memory.py

How far 25 iterations raise a fresh process's peak memory, in copies of the weights. The closure's
own peak, with `grad`, is not counted, and the allocator adds one or two. L-BFGS keeps 20 pairs,
which are 40 copies. The trust region runs on differences of gradients, for 60 evaluations.
"""

from collections.abc import Callable
from functools import partial

import torch
from harness.fresh_process import in_fresh_process, peak_bytes
from harness.markdown import print_heading, print_row
from problems.quadratic import Quadratic
from torch import Tensor

import torch_riemls as rl

PAIRS, ITERATIONS = 20, 25
Make = Callable[[], list[Tensor]]
LBFGS = partial(rl.RiemannianLBFGS, history_size=PAIRS)


def layers(count: int, side: int) -> list[Tensor]:
    return [torch.nn.Parameter(torch.zeros(side, side)) for _ in range(count)]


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


if __name__ == "__main__":
    print(f"# {__doc__}", end="")
    print_heading("20 float32 matrices of 500 × 500", "copies")
    for label, row in OPTIMIZERS.items():
        print_row(label, f"{in_fresh_process(peak_copies, *row):,.0f}")
