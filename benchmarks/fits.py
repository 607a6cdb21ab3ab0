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
from problems.networks import HELD_BACK, TUNED_ON, Fit
from torch import Tensor

import torch_riemls as rl

EVALUATIONS = 1000
ENDLESS = 10**6
MOST_WEIGHTS_OF_A_FULL_MATRIX = 5000
FITS = TUNED_ON | HELD_BACK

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
        label = f"{name} (held back)" if name in HELD_BACK else name
        print(f"| {label} | {weights:,} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
