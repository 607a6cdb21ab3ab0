"""Fits that are sums of squares, with their error bars: one at a time, or many at once."""

import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

from torch import Tensor

from .each.report import STATUSES, EachReport
from .each.statuses import Limits, members_bar, show_finished, warn_of_failures
from .linear.host import Array
from .report import OptimizationWarning, Report, Status
from .squares.loop import LevenbergMarquardt
from .squares.problem import Problem
from .squares.report import Fit, Fits
from .stopping import StoppingRule
from .whole_runs import progress_bar

_BRIEF = 0.1  # a fit of fewer seconds does not pay for making a bar that it will not draw
_MESSAGES = {
    Status.RUNNING: "",
    Status.CONVERGED: "no step can lower the loss further",
    Status.NON_FINITE: "the residuals or their Jacobian are NaN or infinite at the start",
    Status.STEP_TOO_SMALL: (
        "no step lowers the loss, but this is no clear minimum. The residuals may be noisy, have a "
        "kink, be NaN close by or not respond to the parameters here, or their gradient is wrong"
    ),
    Status.MAX_ITERATIONS: "the iterations are used up",
    Status.MAX_EVALUATIONS: "the evaluations are used up",
    Status.MAX_TIME: "the time is used up",
    Status.STOPPED: "the callback or the stopping rule has ended the fit",
}


def least_squares(
    residual_fn: Callable[[], Tensor],
    params: Tensor | Iterable[Any],
    *,
    robust: str | None = None,
    scale: float = 1.0,
    stop: StoppingRule | None = None,
    callback: Callable[[Report], Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Minimize ½Σr² by Levenberg and Marquardt's method, in place. Warns if it does not converge.

    However it ends, even by an exception, the parameters are at the last accepted point.

    Args:
        residual_fn: Returns the residuals r as one tensor of any shape, real or complex.
        params: Tensors, plain or on any manifold, or a dict of them. Frozen ones are left out.
        robust: `"huber"`, `"soft_l1"`, `"cauchy"` or `"arctan"`, for SciPy's ½Σs²ρ(r²/s²).
        scale: The s of a robust loss: residuals beyond it count as outliers.
        stop: Replaces the default limit of 1,000 iterations; if it sets no count, the limit is
            100,000. Convergence, which is to full precision, always ends the run.
        callback: Gets the report after each iteration, while the parameters hold the new point.
            A true result ends the run.
        progress: Whether to draw a bar. By default one appears after a second, in a terminal or
            a notebook.

    Examples:
        >>> import torch
        >>> t, y = torch.arange(5.0), torch.tensor([4.1, 1.9, 1.1, 0.4, 0.3])
        >>> a, k = torch.nn.Parameter(torch.tensor(1.0)), torch.nn.Parameter(torch.tensor(1.0))
        >>> fit = least_squares(lambda: a * (-k * t).exp() - y, {"a": a, "k": k})
        >>> print(*str(fit).splitlines()[1:3], sep="\\n")
          a   4.08 ± 0.11
          k  0.715 ± 0.037
    """
    limits, problem = Limits(stop, callback), Problem(residual_fn, params, robust, scale, False)
    history: list[Report] = []
    bar = None
    with problem.solver(limits) as solver, ExitStack() as stack:

        def observe(moves: Array) -> None:
            nonlocal bar
            if not moves[0]:
                return
            history.append(report := _single(solver))
            if bar is None and (progress or report.seconds > _BRIEF):
                bar = stack.enter_context(progress_bar(progress, desc="least_squares"))
            if bar is not None:
                bar.set_postfix_str(f"loss {report.loss:.6g}", refresh=False)
                bar.update(report.iterations - bar.n)

        solver.solve(observe, partial(_single, solver))
        result = problem.result(solver)
        fit = Fit(**vars(_single(solver)), _result=result)
    fit.history = history
    if fit.converged and not solver.is_solved[0]:
        fit.message = f"{stop!r} is met"
    solver.function.warn_of_trial_errors("least_squares")
    if fit.status not in (Status.CONVERGED, Status.STOPPED):
        warnings.warn(
            f"least_squares did not converge: {fit.message}.", OptimizationWarning, stacklevel=2
        )
    return fit


def _single(solver: LevenbergMarquardt) -> Report:
    function, region, status = solver.function, solver.region, STATUSES[int(solver.statuses.codes)]
    size, last, iterations = region.size.item(), region.last_size.item(), region.iterations.item()
    return Report(
        status,
        _MESSAGES[status],
        loss=size * size / 2,
        grad_norm=solver.grad_norm().item() if math.isfinite(size) else math.nan,
        step_size=float(iterations > 0),
        iterations=iterations,
        loss_change=(size * size - last * last) / 2,
        evaluations=function.evaluations,
        seconds=function.seconds,
        failed_trials=function.failed_trials,
    )


def least_squares_each(
    residual_fn: Callable[[], Tensor],
    params: Tensor | Iterable[Any],
    *,
    robust: str | None = None,
    scale: float = 1.0,
    stop: StoppingRule | None = None,
    callback: Callable[[EachReport], Any] | None = None,
    progress: bool | None = None,
) -> Fits:
    """Make N independent fits at once, in place. Warns if some do not converge.

    The first axis of every parameter and of the residuals counts the fits, and the residuals of fit
    i may depend only on entry i of each parameter. Each has its own step and ending, and one that
    fails harms no other. The options are those of `least_squares`; the callback and the stopping
    rule work as in `minimize_each`.

    Examples:
        >>> import torch
        >>> t, rate = torch.linspace(0, 1, 20), torch.zeros(3, 1, requires_grad=True)
        >>> y = (torch.tensor([[1.0], [2.0], [3.0]]) * t).exp()
        >>> fits = least_squares_each(lambda: (rate * t).exp() - y, [rate])
        >>> fits.converged.tolist(), rate.detach().flatten().round(decimals=4).tolist()
        ([True, True, True], [1.0, 2.0, 3.0])
    """
    limits, problem = Limits(stop, callback), Problem(residual_fn, params, robust, scale, True)
    with (
        problem.solver(limits) as solver,
        members_bar("least_squares_each", problem.count, progress) as bar,
    ):

        def observe(moves: Array) -> None:
            show_finished(bar, int((~solver.running).sum()), solver.function.evaluations)

        solver.solve(observe, solver.report)
        result = problem.result(solver)
        fits = Fits(**vars(solver.report()), _result=result)
    solver.function.warn_of_trial_errors("least_squares_each")
    warn_of_failures("least_squares_each", fits)
    return fits
