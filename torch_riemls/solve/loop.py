"""The one iteration loop: propose a direction, search along it, move, learn, test."""

import math

from ..arguments import is_built_in
from ..evaluate.objective import Objective
from ..evaluate.projection import ProjectionFound
from ..report import Report
from . import ending, remedies, start
from .memory import Memory
from .outcome import Ending, Outcome, Step, UnevaluatedStep
from .run import Run, Settings
from .stepper import Stepper

# With a closure that changes the weights, a step gets the budget of `torch.optim.LBFGS`, but
# always enough for a search.
_CALLS_PER_ITERATION, _FEWEST_CALLS = 1.25, 20


def descend(objective: Objective, memory: Memory, settings: Settings, report: Report) -> Ending:
    """The rest of a step whose first evaluation is made. It leaves an accepted point."""
    run = start.begin(objective, memory, settings, report)
    try:
        if failure := ending.test_start(run):
            objective.calls.replay.restore_buffers()  # they may hold NaN too
            return failure
        start.compare_objectives(run)
        _limit_calls(run)
        if _runs_only_our_code(run):
            objective.calls.replay.randomness.is_idle_between_calls = True
            end = objective.calls.replay.in_inference_mode(lambda: _loop(run))
        else:
            end = _loop(run)
        if end is ending.PRECISION_USED_UP or end is ending.DRIFTING:
            memory.progress.has_converged = True  # further steps on this loss cost one evaluation
        return ending.qualified(run, end)
    finally:
        run.restore_parameters()
        report.failed_trials = objective.failed_trials
        objective.leave_gradient(run.here)


def _loop(run: Run) -> Ending:
    stepper = run.settings.stepper or Stepper()
    while True:
        if end := _iterate(run, stepper):
            return end
        run.memory.direction.finish_learning(run.here)


def _iterate(run: Run, stepper: Stepper) -> Ending | None:
    outcome: Outcome | None
    try:
        outcome = ending.test(run) or remedies.after_stall(run) or stepper.find_step(run)
        if isinstance(outcome, Ending):
            outcome = stepper.review(run, outcome)
    except ProjectionFound:  # at most once
        _adopt_projection(run)
        return None
    if outcome is None or isinstance(outcome, Ending):
        return outcome
    if isinstance(outcome, UnevaluatedStep):
        _move_unevaluated(run, outcome)
        return ending.after_last_iteration(run)
    # If an interrupt comes before the learning is done, the next step starts afresh.
    run.memory.point = None
    _move(run, outcome)
    _learn(run, outcome)
    run.memory.point = run.here.point
    return None


def _adopt_projection(run: Run) -> None:
    """The closure turns out to change the weights, so the loss and the gradient here may be wrong.

    Evaluate them again, now without the part of the gradient that the closure blocks.
    """
    memory = run.memory
    if again := run.objective.evaluate_accepted(run.here.point):
        run.restart_at(again)
        memory.point = again.point
    memory.restart()
    memory.progress = memory.progress.starting_at(run.here)
    _limit_calls(run)


def _limit_calls(run: Run) -> None:
    """Mapped gradients cost a second call each. Keep a step near its usual cost."""
    calls = run.objective.calls
    if run.objective.changes_points and calls.cap == math.inf:
        calls.cap = max(
            int(_CALLS_PER_ITERATION * run.settings.max_iter), calls.count, _FEWEST_CALLS
        )


def _move(run: Run, step: Step) -> None:
    move, report, sign = step.move, run.report, run.objective.sign
    step.ray.release()
    run.here, run.accepted = move.end, move.end.point.x
    run.objective.accept(run.accepted)
    run.count_iteration(move.step)
    report.loss, report.grad_norm = sign * move.end.loss, move.end.grad_norm
    report.loss_change = sign * (move.end.loss - move.start.loss)
    run.last_distance = move.step * move.length
    run.restore_parameters()


def _learn(run: Run, step: Step) -> None:
    memory = run.memory
    if not memory.direction.learn(step.move, run.precondition):
        run.report.skipped_updates += 1
    memory.progress.record(step, run.objective.noise_at)
    remedies.after_deep_cuts(memory)


def _move_unevaluated(run: Run, step: UnevaluatedStep) -> None:
    run.accepted = step.point.x
    run.count_iteration(step.size)
    run.memory.step_to(step.point)


def _runs_only_our_code(run: Run) -> bool:
    """Whether no user's function, geoopt method or backend will meet the loop's tensors."""
    memory, settings = run.memory, run.settings
    if settings.has_user_preconditioner or memory.direction.calls_user_code:
        return False
    return (
        memory.space.is_native
        and is_built_in(settings.search)
        and not run.objective.calls.ranks.group
    )
