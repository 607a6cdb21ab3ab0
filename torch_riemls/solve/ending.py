"""Every way in which a run ends. These functions return an `Ending` or `None`, and never move.

Asking the user's stopping rule does bring the report and the parameters up to date for it.
"""

import math

from .. import criteria
from ..evaluate import endings
from ..evaluate.calls import Calls
from ..report import Status
from .outcome import Ending
from .run import Run


class DeadEnd(Ending):
    """An ending for want of a step, at a minimum or not."""


class ToleranceMet(Ending):
    """An ending because the gradient or the last change is small enough."""


PRECISION_USED_UP = DeadEnd(Status.CONVERGED, "the precision of the dtype is used up")
DRIFTING = DeadEnd(Status.CONVERGED, "the loss no longer depends on the parameters that still move")
# `confirmation` replaces this one, or lets the run go on.
APPARENT_MINIMUM = DeadEnd(Status.CONVERGED, "no step along the gradient lowers the loss")
SEARCH_FAILED = DeadEnd(Status.SEARCH_FAILED, "the search found no acceptable step")
STEP_TOO_SMALL = DeadEnd(Status.STEP_TOO_SMALL, "the search reached its smallest step")
STALLED = DeadEnd(Status.STEP_TOO_SMALL, "the steps no longer lower the loss")
ON_WALL = DeadEnd(
    Status.STEP_TOO_SMALL,
    "the loss presses a point against the wall of its hyperbolic space, which is 6.2 from the "
    "origin in float32 and 12.2 in float64",
)
TOLERANCE_MISSED = DeadEnd(
    Status.SEARCH_FAILED, "no step lowers the loss, although tolerance_grad is within the precision"
)
UNBOUNDED = Ending(Status.SEARCH_FAILED, "the loss still falls at the end of the dtype's range")


def not_finite(what: str) -> Ending:
    return Ending(Status.NON_FINITE, f"the {what} is not finite (NaN or infinite) at the start")


def test_start(run: Run) -> Ending | None:
    if run.objective.calls.has_closure and not math.isfinite(run.here.loss):
        return not_finite("loss")
    return None if math.isfinite(run.here.grad_norm) else not_finite("gradient")


def without_parameters(calls: Calls, skipped_by_closure: bool) -> Ending:
    """After the first call, if nothing is to move."""
    if skipped_by_closure:
        return Ending(Status.SKIPPED, "the closure returned None")
    if calls.first_result is not None and not math.isfinite(calls.first_loss):
        return not_finite("loss")
    return Ending(Status.SKIPPED, "no parameter can move")


def is_dead_end(end: Ending) -> bool:
    return isinstance(end, DeadEnd)


def is_final(end: Ending) -> bool:
    """Whether another step on the same loss would end in the same way."""
    return isinstance(end, DeadEnd | ToleranceMet)


def qualified(run: Run, end: Ending) -> Ending:
    """A run has not converged where a wall holds it, or short of a tolerance that it could meet."""
    if end.status is not Status.CONVERGED or not is_final(end):
        return end
    here, tolerance = run.here, run.settings.tolerance_grad
    if here.point.on_wall:
        return ON_WALL
    if end is PRECISION_USED_UP and 0 < tolerance < here.grad_norm:
        extent, noise = here.space.extent(here.point), run.objective.noise_at(here)
        if not (criteria.is_negligible(tolerance, extent, noise) or run.objective.product_eps):
            return TOLERANCE_MISSED
    return end


def test(run: Run) -> Ending | None:
    """Asked before each iteration."""
    end = _test_stopping_rule(run) or _test_convergence(run) or test_iterations(run)
    return _agree_across_ranks(run, end) or test_budget(run)


def test_budget(run: Run) -> Ending | None:
    """Whether an evaluation is needed and none is left."""
    if run.objective.remaining >= 1 or not run.needs_evaluation:
        return None
    return out_of_evaluations(run)


def out_of_evaluations(run: Run) -> Ending:
    spent = Ending(Status.MAX_EVALUATIONS, "the step's evaluations are used up (max_eval)")
    return _agree_across_ranks(run, _test_stopping_rule(run)) or spent


def after_last_iteration(run: Run) -> Ending:
    """After a step to a point that is not evaluated, where no convergence can be tested."""
    last = Ending(Status.MAX_ITERATIONS, f"iteration {run.report.iterations} was the last")
    return _agree_across_ranks(run, _test_stopping_rule(run)) or last


def give_up(run: Run, failure: Ending) -> Ending:
    """No remedy has helped. That is no failure if the loss has all but vanished."""
    return PRECISION_USED_UP if run.memory.progress.zero.is_within_rounding(run.here) else failure


def _test_convergence(run: Run) -> Ending | None:
    here, settings = run.here, run.settings
    if here.grad_norm < here.space.tiny:
        return ToleranceMet(Status.CONVERGED, "the gradient is zero")
    if here.grad_norm <= settings.tolerance_grad:
        return ToleranceMet(Status.CONVERGED, "the gradient is within tolerance_grad")
    if min(run.last_distance, abs(run.report.loss_change)) < settings.tolerance_change:
        return ToleranceMet(Status.CONVERGED, "the change is within tolerance_change")
    if run.report.iterations and criteria.is_unbounded(run.last_distance, here.space.tiny):
        return UNBOUNDED
    progress = run.memory.progress
    if progress.has_converged:
        return DRIFTING if progress.drift.is_drifting else PRECISION_USED_UP
    if progress.drift.is_at_rest:
        return DRIFTING
    return APPARENT_MINIMUM if progress.seems_converged else None


def test_iterations(run: Run) -> Ending | None:
    if run.report.iterations < run.settings.max_iter:
        return None
    return Ending(Status.MAX_ITERATIONS, f"max_iter={run.settings.max_iter} is reached")


def _test_stopping_rule(run: Run) -> Ending | None:
    """The user's rule sees an up-to-date report, and the accepted point in the parameters."""
    if run.settings.stop is None:
        return None
    run.report.failed_trials = run.objective.failed_trials
    run.restore_parameters()
    return endings.ask_rule(run.settings.stop, run.report, run.objective.calls)


def _agree_across_ranks(run: Run, end: Ending | None) -> Ending | None:
    return endings.agree(run.objective.calls.ranks, end)
