"""The outer loop. It decides what to do when the inner one stops, and makes every restart."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

from ..arguments import is_built_in
from ..evaluate.objective import Objective, ProjectionFound
from ..report import Ending, Report
from ..space.iterate import Iterate
from ..space.spectra import inside_limits
from . import confirmation, stationarity
from .inner_loop import Stage, descend, line_search_iteration, out_of_evaluations, steepest_descent
from .reasons import DEAD_ENDS, FINAL, Reason
from .state import BurnIn, Run, Settings, SolverState

# With a closure that changes the weights, a step gets the budget of `torch.optim.LBFGS`, but
# always enough for a search.
_CALLS_PER_ITERATION, _FEWEST_CALLS = 1.25, 20

# The distance of the burn-in's wall from the origin, at the curvature −1.
_NEAR_WALL = 3.0
# An iteration is slow if it gains less than this share of what all have. So many in a row end the
# burn-in, and it never takes more iterations than the last number.
_SLOW_SHARE, _SLOW_ITERATIONS, _LONGEST_BURN_IN = 1e-3, 3, 60


class Method(NamedTuple):
    """What differs between the line-search methods and the trust region."""

    iterate: Stage = line_search_iteration
    confirm: Callable[[Run, Reason], Reason | None] = confirmation.confirm
    has_burn_in: bool = True


def solve(
    objective: Objective, state: SolverState, settings: Settings, report: Report, method: Method
) -> tuple[Reason, Ending]:
    """The rest of a step whose first evaluation is made. It always leaves an accepted point.

    For L-BFGS and all other line-search methods, `method.iterate` is `line_search_iteration`.
    """
    run = _begin(objective, state, settings, report)
    try:
        if reason := _not_finite(run):
            objective.calls.replay.restore_buffers()  # they may hold NaN too
            return reason, reason.ending
        _compare_objectives(run)
        _limit_calls(run)
        if method.has_burn_in:
            _begin_burn_in(run)

        with objective.calls.replay.inference_mode() if _is_all_ours(run) else nullcontext():
            while reason is None:
                try:
                    reason = descend(run, method.iterate, _watch_burn_in)
                    while reason in _REMEDIES:
                        reason = _REMEDIES[reason](run)
                    if reason and (reason.is_converged or reason in DEAD_ENDS):
                        was_held = _remove_near_wall(run)
                        reason = None if was_held else method.confirm(run, reason)
                    reason = reason and _qualified(run, reason)
                except ProjectionFound:  # at most once
                    _adopt_projection(run)
                    reason = None
        return reason, _ending(run, reason)
    finally:
        run.restore_parameters()
        report.failed_trials = objective.failed_trials
        objective.leave_gradient(run.here)


# The start and the end.


def _begin(objective: Objective, state: SolverState, settings: Settings, report: Report) -> Run:
    """A run at the closure's first call. Weights that other code has changed are checked first."""
    here = state.point and objective.first_iterate_at(state.point)
    if here:
        accepted = here.point.x
    else:
        state.phase.burn_in, state.line = None, {}
        state.space.confine(None)  # the new point may be beyond a burn-in's wall
        accepted = state.space.read()
        state.jump_to(point := state.space.locate(accepted))
        try:
            here = objective.first_iterate(accepted, point)
        except BaseException:
            objective.place(accepted)
            raise
    report.loss, report.grad_norm = objective.sign * here.loss, here.grad_norm
    return Run(objective, state, settings, report, here, accepted)


def _not_finite(run: Run) -> Reason | None:
    if run.objective.calls.has_closure and not math.isfinite(run.here.loss):
        return Reason.LOSS_NOT_FINITE
    return None if math.isfinite(run.here.grad_norm) else Reason.GRADIENT_NOT_FINITE


def _compare_objectives(run: Run) -> None:
    """Start the records afresh if this is not the loss that the last step left."""
    state = run.state
    if not state.progress.continues_at(run.here, run.objective.resolution):
        run.is_new_objective = state.progress.has_begun
        confirmation.drop_restarts(state)
        _leave_limits(run)
        state.progress, state.phase.round_loss = state.progress.starting_at(run.here), run.here.loss
        state.direction.on_new_objective()


def _leave_limits(run: Run) -> None:
    """A new loss would be at a saddle where an earlier one has left a spectrum on its limit."""
    space = run.state.space
    x = inside_limits(space, run.here.point.x)
    if x is not None and (inside := run.objective.evaluate_accepted(space.locate(x))):
        run.go_to(inside)
        run.state.jump_to(inside.point)


def _is_all_ours(run: Run) -> bool:
    """Whether no user's function, geoopt method or backend will meet the loop's tensors."""
    state, settings = run.state, run.settings
    if settings.has_user_preconditioner or state.direction.calls_user_code:
        return False
    is_alone = run.objective.calls.ranks.group is None
    return state.space.is_native and is_built_in(settings.search) and is_alone


def _qualified(run: Run, reason: Reason) -> Reason:
    """The reason to report: the wall if a point ends on one, or a tolerance that was missed."""
    if reason in (Reason.PRECISION_USED_UP, Reason.DRIFTING):
        run.state.progress.has_converged = True  # further steps on this loss cost one evaluation
    if reason in FINAL and run.here.point.on_wall:
        return Reason.ON_WALL
    if reason is Reason.PRECISION_USED_UP and stationarity.misses_tolerance(run):
        return Reason.TOLERANCE_MISSED
    return reason


def _ending(run: Run, reason: Reason) -> Ending:
    if run.rule_ending and reason in (Reason.GOAL_REACHED, Reason.STOPPED):
        return run.rule_ending
    status, message = reason.ending
    counts = {"max_iter": run.settings.max_iter, "iterations": run.report.iterations}
    return Ending(status, message.format(**counts))


# Remedies. Each returns `None` if the inner loop is to go on.


def _drop_model(run: Run) -> None:
    run.state.forget_curvature()


def _after_failed_search(run: Run) -> Reason | None:
    """Search along the gradient if the memory may be to blame. Otherwise test for a minimum."""
    failed = run.failed_search
    assert failed is not None
    if spent := out_of_evaluations(run):
        return spent
    if not failed.relied_on_memory:
        found = stationarity.test(run, failed.shortest_trial)
        if found.is_converged:
            return found
        failure = Reason.STEP_TOO_SMALL if failed.reached_min_step else found
        return out_of_evaluations(run) or _give_up(run, failure)

    if failed.is_within_noise:  # a second search would most likely be wasted
        found = stationarity.test(run)
        if reason := found if found.is_converged else out_of_evaluations(run):
            return reason
    run.state.forget_curvature()
    return line_search_iteration(run, steepest_descent(run))


def _after_stall(run: Run) -> Reason | None:
    """Test for a minimum, restart once, and then give up."""
    found, stall = stationarity.test(run), run.state.progress.stall
    if reason := found if found.is_converged else out_of_evaluations(run):
        return reason
    if stall.has_restarted:
        return _give_up(run, Reason.STALLED if found is Reason.STEP_TOO_SMALL else found)
    run.state.forget_curvature()
    stall.has_restarted, stall.idle_evaluations = True, 0
    return None


def _give_up(run: Run, failure: Reason) -> Reason:
    """No remedy has helped. That is no failure if the loss has all but vanished."""
    has_vanished = run.state.progress.zero.is_within_rounding(run.here)
    return Reason.PRECISION_USED_UP if has_vanished else failure


def _adopt_projection(run: Run) -> None:
    """The closure turns out to change the weights, so the loss and the gradient here may be wrong.

    Evaluate them again, now without the part of the gradient that the closure blocks.
    """
    if again := run.objective.evaluate_accepted(run.here.point):
        run.go_to(again)
        run.state.point = again.point
    run.restart()
    _limit_calls(run)


def _limit_calls(run: Run) -> None:
    """With a closure that projects, each gradient takes two calls. Keep a step near its cost."""
    calls = run.objective.calls
    if run.objective.projection.is_found and calls.cap == math.inf:
        usual = int(_CALLS_PER_ITERATION * run.settings.max_iter)
        calls.cap = max(usual, calls.count, _FEWEST_CALLS)


def _begin_burn_in(run: Run) -> None:
    """Keep a new hyperbolic embedding near the origin until its points have found their directions.

    A ranking loss falls as all points move outward, so a search takes them to the wall in a few
    iterations. Out there any change of direction is a long way, and the arrangement stays as poor
    as it was. Nickel and Kiela (Poincaré embeddings, 2017) begin with a small learning rate. Here
    the points get a nearer wall, along which they can slide, until that gains little.
    """
    state, here = run.state, run.here
    is_new = state.iteration == 0 and run.settings.search.needs_loss
    if is_new and state.space.is_embedding_within(here.point, _NEAR_WALL):
        state.phase.burn_in = BurnIn(_NEAR_WALL, here.loss, here.loss)
        state.space.confine(_NEAR_WALL)


def _watch_burn_in(run: Run) -> Reason | None:
    burn_in, here, iteration = run.state.phase.burn_in, run.here, run.state.iteration
    if burn_in is None or iteration == 0:
        return None
    is_slow = burn_in.loss - here.loss < _SLOW_SHARE * (burn_in.first_loss - here.loss)
    burn_in.slow_iterations = burn_in.slow_iterations + 1 if is_slow and here.point.on_wall else 0
    burn_in.loss = here.loss
    is_over = burn_in.slow_iterations >= _SLOW_ITERATIONS or iteration >= _LONGEST_BURN_IN
    return Reason.BURN_IN_OVER if is_over or run.is_new_objective else None


def _end_burn_in(run: Run) -> None:
    _remove_near_wall(run)


def _remove_near_wall(run: Run) -> bool:
    """Returns whether there was one, and it was holding a point."""
    state, here = run.state, run.here
    if state.phase.burn_in is None:
        return False
    state.phase.burn_in = None
    state.space.confine(None)
    if not here.point.on_wall:
        return False
    state.point = point = here.point._replace(on_wall=False)
    run.go_to(Iterate.at(state.space, point, here.loss, here.euclidean)[0])
    run.last_distance = run.report.loss_change = math.nan  # so no tolerance is met by the wall
    run.restart()
    return True


_REMEDIES: dict[Reason | None, Stage] = {
    Reason.WRONG_MODEL: _drop_model,
    Reason.NO_STEP: _after_failed_search,
    Reason.NO_PROGRESS: _after_stall,
    Reason.BURN_IN_OVER: _end_burn_in,
}
