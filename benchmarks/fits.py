"""Networks on all their data

    python benchmarks/fits.py [FIT ...] [--solvers NAME ...] [--seeds 3] [--plot FILE]

Cells are the lowest loss after 1,000 evaluations, with the seconds in brackets. Both are geometric
means over the seeds. One seed can be off threefold, and the widest fit has only one. The last
column is the loss that `RiemannianLBFGS` has reached by the time that torch's has finished.

`poisson`, `poisson_wide`, `burgers` and `allen_cahn` are physics-informed networks. `picture` has
far more weights than pixels, and can be fitted to float32's rounding. torch's L-BFGS has 100 pairs
and its strong Wolfe search. `BFGS` and `SelfScaledBroyden` are `RiemannianQuasiNewton` with that
rule, which runs only on the small fits.
"""

import argparse
import bisect
import itertools
import math
import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from harness.markdown import print_heading, print_row
from matplotlib import pyplot
from problems.networks import HELD_BACK, TUNED_ON, Fit
from torch import Tensor

import torch_riemls as rl

EVALUATIONS = 1000
ENDLESS = 10**6
MOST_WEIGHTS_OF_A_FULL_MATRIX = 5000
MOST_WEIGHTS_FOR_SEVERAL_SEEDS = 100_000
FITS = TUNED_ON | HELD_BACK

full = partial(rl.RiemannianQuasiNewton, max_iter=ENDLESS)
SOLVERS = {
    "torch.optim.LBFGS": lambda p: torch.optim.LBFGS(
        p, 1, ENDLESS, ENDLESS, 0, 0, 100, "strong_wolfe"
    ),
    "RiemannianLBFGS": partial(rl.RiemannianLBFGS, max_iter=ENDLESS),
    "RiemannianLBFGS-scalar": partial(rl.RiemannianLBFGS, max_iter=ENDLESS, initial_scale="scalar"),
    "BFGS": full,
    "SelfScaledBFGS": lambda p: full(p, update=rl.SelfScaledBFGS()),
    "SelfScaledBroyden": lambda p: full(p, update=rl.SelfScaledBroyden()),
}
DEFAULT_SOLVERS = ["torch.optim.LBFGS", "RiemannianLBFGS", "BFGS", "SelfScaledBroyden"]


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


def cells(curves: dict[str, list[Curve]], solvers: list[str]) -> list[str]:
    row = dict.fromkeys(solvers, "")
    for name, runs in curves.items():
        loss = statistics.geometric_mean(curve.lowest() for curve in runs)
        seconds = statistics.geometric_mean(curve.seconds[-1] for curve in runs)
        row[name] = f"{loss:.1e} ({seconds:.1f})"
    rivals = zip(
        curves.get("RiemannianLBFGS", []), curves.get("torch.optim.LBFGS", []), strict=False
    )
    in_time = [ours.lowest(theirs.seconds[-1]) for ours, theirs in rivals]
    return [*row.values(), f"{statistics.geometric_mean(in_time):.1e}" if in_time else ""]


def draw(results: dict[str, dict[str, list[Curve]]], path: Path) -> None:
    """Every run's lowest loss against its time, with a panel for each fit."""
    columns = min(4, len(results) + 1)
    rows = math.ceil((len(results) + 1) / columns)
    size = 2.8 * columns, 2.6 * rows
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
    lines = {}
    for ax, (fit, curves) in zip(axes.flat, results.items(), strict=False):
        for solver, runs in curves.items():
            colour = f"C{list(SOLVERS).index(solver)}"
            for losses, seconds in runs:
                lowest = list(itertools.accumulate(losses, min))
                (lines[solver],) = ax.semilogy(seconds, lowest, color=colour, linewidth=1)
        ax.set_title(f"{fit}\n({'held back' if fit in HELD_BACK else 'guided the defaults'})")
    for ax in axes.flat[len(results) :]:
        ax.set_axis_off()
    axes.flat[-1].legend(lines.values(), lines, loc="center")
    figure.supxlabel("CPU seconds")
    figure.supylabel("lowest loss so far")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="*", default=list(FITS))
    parser.add_argument("--solvers", nargs="*", default=DEFAULT_SOLVERS, choices=SOLVERS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    if unknown := set(arguments.fits) - set(FITS):
        parser.error(f"no such fit: {', '.join(unknown)}. Choose from {', '.join(FITS)}.")
    torch.set_num_threads(1)

    print(f"# {__doc__}\nSeeds: {arguments.seeds}.")
    print_heading("fit", "weights", *arguments.solvers, "ours in torch's time")
    results = {}
    for name in arguments.fits:
        weights = sum(param.numel() for param in FITS[name]()[0].parameters())
        seeds = range(arguments.seeds if weights <= MOST_WEIGHTS_FOR_SEVERAL_SEEDS else 1)
        results[name] = curves = {
            solver: [run(FITS[name], SOLVERS[solver], seed) for seed in seeds]
            for solver in arguments.solvers
            if weights <= MOST_WEIGHTS_OF_A_FULL_MATRIX or "LBFGS" in solver
        }
        label = f"{name} (held back)" if name in HELD_BACK else name
        print_row(label, f"{weights:,}", *cells(curves, arguments.solvers))
    if arguments.plot:
        draw(results, arguments.plot)


if __name__ == "__main__":
    main()
