"""Bounds

    python benchmarks/bounds.py

Cells are the evaluations, for each of three seeds, until the loss is within 1e-7 of the best that
any solver found. SciPy's L-BFGS-B keeps 10 pairs by default. The ratios are geometric means. The
last table times one iteration with 10 pairs, on a separable quadratic.
"""

import math
import time
from statistics import geometric_mean, median

import geoopt
import scipy.optimize
import torch
from harness.markdown import print_heading, print_row
from problems.bounded import F64, HELD_BACK, TUNED_ON, Problem

import torch_riemls as rl

SEEDS, CAP = (10, 11, 12), 2000
ACCURACY = 1e-7  # of the loss, relative to both its size and its whole decrease
ENTRIES, ROUNDS = 1_000_000, 3


def scipys_losses(problem: Problem) -> list[float]:
    losses, start = [], problem.start

    def loss_and_gradient(values):
        x = torch.tensor(values).view_as(start).requires_grad_()
        loss = problem.loss(x)
        losses.append(loss.item())
        return loss.item(), torch.autograd.grad(loss, x)[0].flatten().numpy()

    bounds = (torch.as_tensor(b, dtype=F64).expand_as(start).flatten().numpy() for b in problem[2:])
    scipy.optimize.minimize(
        loss_and_gradient,
        start.flatten().numpy(),
        method="L-BFGS-B",
        jac=True,
        bounds=scipy.optimize.Bounds(*bounds),
        options={"ftol": 0, "gtol": 0, "maxfun": CAP},
    )
    return losses[:CAP]


def our_losses(problem: Problem, **options) -> list[float]:
    box, losses = rl.manifolds.Box(problem.lower, problem.upper), []
    x = geoopt.ManifoldParameter(problem.start.clone(), manifold=box)

    def closure():
        loss = problem.loss(x)
        losses.append(loss.item())
        loss.backward()
        return loss

    rl.RiemannianLBFGS([x], max_iter=CAP, max_eval=CAP, **options).step(closure)
    return losses


def counts(problem: Problem) -> list[int | None]:
    """For each solver, the evaluations until it is near the lowest loss that any has found."""
    runs = [scipys_losses(problem), our_losses(problem), our_losses(problem, history_size=10)]
    best = min(min(losses) for losses in runs)
    goal = best + ACCURACY * min(runs[0][0] - best, max(abs(best), 1))
    return [next((i for i, loss in enumerate(run, 1) if loss <= goal), None) for run in runs]


def print_counts(title, makers) -> None:
    print_heading(title, "L-BFGS-B", "`RiemannianLBFGS`", "the same with 10 pairs")
    results = []
    for make in makers:
        for seed in SEEDS:
            torch.manual_seed(seed)
            results.append(counts(make()))
        columns = zip(*results[-len(SEEDS) :], strict=True)
        cells = [", ".join(str(count or "missed") for count in column) for column in columns]
        print_row(make.__name__, *cells)
    solved = [sum(map(bool, column)) for column in zip(*results, strict=True)]
    ratios = [geometric_mean(r[i] / r[0] for r in results if r[i] and r[0]) for i in range(3)]
    print_row(f"**solved, of {len(results)}**", *solved)
    print_row("**ratio where both solve**", *(f"{ratio:.2f}" for ratio in ratios))


def seconds_per_iteration(manifold: geoopt.Manifold | None, dtype: torch.dtype) -> float:
    """On a separable quadratic, whose closure is as cheap as any.

    The history is short, so that the bounds take their largest share of the time.
    """
    torch.manual_seed(0)
    weights, target = torch.logspace(0, 4, ENTRIES, dtype=dtype), torch.randn(ENTRIES, dtype=dtype)
    x = geoopt.ManifoldParameter(torch.full_like(target, 0.5), manifold=manifold)

    def closure():
        error = x.detach() - target
        x.grad = weights * error
        return error @ x.grad / 2

    optimizer = rl.RiemannianLBFGS([x], max_iter=15, history_size=10)
    optimizer.step(closure)
    began = time.process_time()
    optimizer.step(closure)
    return (time.process_time() - began) / optimizer.report.iterations


def print_times() -> None:
    print_heading(f"{ENTRIES:,} entries", "unbounded", "`Box(0, 1)`", "`Box(0, inf)`")
    manifolds = [None, rl.manifolds.Box(0, 1), rl.manifolds.Box(0, math.inf)]
    for dtype in (torch.float32, F64):
        rounds = [[seconds_per_iteration(each, dtype) for each in manifolds] for _ in range(ROUNDS)]
        plain, *bounded = (1000 * median(column) for column in zip(*rounds, strict=True))
        cells = [f"{ms:.0f} ms ({ms / plain:.1f}×)" for ms in bounded]
        print_row(dtype, f"{plain:.0f} ms", *cells)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"# {__doc__}", end="")
    print_counts("held back", HELD_BACK)
    print_counts("guided the defaults", TUNED_ON)
    print_times()
