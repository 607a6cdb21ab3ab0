"""Pictures of a run, a search and a gradient check. They need the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from .diagnostics import GradientCheck
from .linesearch import Backtracking, LineSearch, StrongWolfe
from .linesearch.conditions import Curvature, SufficientDecrease, Test
from .linesearch.line import Line
from .report import Report

__all__ = ["convergence", "line_search", "taylor"]


def _axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    ax = ax or pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.grid(alpha=0.3)
    return ax


def convergence(
    reports: Report | Mapping[str, Report], *, optimum: float | None = None, ax: Axes | None = None
) -> Axes:
    """The gradient's norm against evaluations, or the loss's distance from a known `optimum`.

    Args:
        reports: The result of `minimize`, or several by their labels.
    """
    runs = {"": reports} if isinstance(reports, Report) else reports
    if any(report.iterations and not report.history for report in runs.values()):
        raise ValueError("This report has no history. Only minimize keeps one.")
    ax = _axes(ax, "evaluations", "gradient norm" if optimum is None else "|loss − optimum|")
    for label, report in runs.items():
        steps = report.history
        heights = [r.grad_norm if optimum is None else abs(r.loss - optimum) for r in steps]
        heights = [height or math.nan for height in heights]  # zero has no logarithm
        ax.semilogy([r.evaluations for r in steps], heights, label=label)
    if any(runs):
        ax.legend()
    return ax


def line_search(line: Line, search: LineSearch, *, ax: Axes | None = None) -> Axes:
    """Run a search on a line from `Line.from_function`; draw φ, the conditions and the trials."""
    accepted = search.search(line)
    trials = dict(line.trials)
    steps = np.linspace(0, 1.15 * max([*trials, accepted or line.initial_step]), 300)
    values = [float(line.evaluate(float(step))[0]) for step in steps]
    start, slope = line.value(0), line.slope(0)

    ax = _axes(ax, "step t", "φ(t)")
    ax.set_title(type(search).__name__ + ("" if accepted else ": no acceptable step"))
    ax.plot(steps, values, label="φ")
    ax.autoscale_view()
    ax.set_autoscaley_on(False)  # the bound of sufficient decrease may fall far below φ
    conditions = _conditions(search)
    if hasattr(search, "c1"):
        bound = start + search.c1 * slope * steps
        ax.plot(steps, bound, "--", color="gray", label="sufficient decrease")
    if conditions:
        dense = Line.from_function(line.evaluate, budget=len(steps))
        acceptable = [step > 0 and all(test(dense, step) for test in conditions) for step in steps]
        ax.fill_between(
            steps,
            0,
            1,
            acceptable,
            transform=ax.get_xaxis_transform(),
            color="tab:green",
            alpha=0.15,
            label="conditions hold",
        )

    ax.plot(list(trials), [value for value, _ in trials.values()], "o", label="trials, in order")
    for number, (step, (value, _)) in enumerate(trials.items(), 1):
        ax.annotate(str(number), (step, value), xytext=(5, 6), textcoords="offset points")
    if accepted:
        ax.plot(accepted, line.evaluate(accepted)[0], "*", markersize=15, label="accepted")
    ax.legend()
    return ax


def _conditions(search: LineSearch) -> list[Test]:
    if isinstance(search, Backtracking):
        return [search.condition]
    tests: list[Test] = [SufficientDecrease(search.c1)] if hasattr(search, "c1") else []
    if hasattr(search, "c2"):
        tests.append(Curvature(search.c2, strong=isinstance(search, StrongWolfe)))
    return tests


def taylor(check: GradientCheck, *, ax: Axes | None = None) -> Axes:
    """The result of `check_gradient`: the error runs parallel to t² if the gradient is right."""
    ax = _axes(ax, "step t", "|φ(t) − φ(0) − t·φ′(0)|")
    points = [(t, e) for t, e in zip(check.steps, check.errors, strict=True) if 0 < e < math.inf]
    ax.set_title(f"Taylor check: {'ok' if check.ok else 'failed'}")
    if points:
        steps, errors = np.array(points).T
        ax.loglog(steps, errors, ".-", label="error")
        ax.autoscale_view()
        ax.set_autoscaley_on(False)
        for order, style, label in ((2, "--", "t²: right gradient"), (1, ":", "t: wrong gradient")):
            ax.loglog(
                steps, 3 * errors[0] * (steps / steps[0]) ** order, style, c="gray", label=label
            )
        ax.legend()
    return ax
