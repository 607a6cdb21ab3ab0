"""The one iteration loop: propose a direction, search along it, move, learn, test."""

import math

from ..arguments import is_built_in
from ..linesearch.occasional import OccasionalSearch
from ..objective.closure import Objective
from ..objective.projection import ProjectionFound
from ..report import Report
from ..space.iterate import Iterate
from . import ending, remedies, start
from .memory import Memory
from .outcome import Ending, Outcome, Step, UnevaluatedStep
from .proposal import propose
from .run import Run, Settings
from .search import Search

# With a closure that changes the weights, a step gets the budget of `torch.optim.LBFGS`, but
# always enough for a search.
_CALLS_PER_ITERATION, _FEWEST_CALLS = 1.25, 20


def descend(objective: Objective, memory: Memory, settings: Settings, report: Report) -> Ending:
    """The rest of a step whose first evaluation is made. It leaves an accepted point."""
    run = _start(objective, memory, settings, report)
    try:
        if failure := ending.test_start(run) and _recover_start(run):
            return failure
        _undo_leap(run)
        _compare_objectives(run)
        _limit_calls(run)
        if _runs_only_our_code(run):
            end = objective.calls.replay.in_inference_mode(lambda: _loop(run))
        else:
            end = _loop(run)
        if end is ending.PRECISION_USED_UP:  # further steps on this loss then cost one evaluation
            memory.progress.has_converged = True
        return end
    finally:
        run.restore_parameters()
        report.failed_trials = objective.failed_trials
        objective.leave_gradient(run.here)


def _loop(run: Run) -> Ending:
    while True:
        if end := ending.test(run) or _iterate(run):
            return end
        run.memory.direction.finish_learning(run.here)


def _iterate(run: Run) -> Ending | None:
    try:
        outcome = remedies.after_stall(run) or _search(run)
    except ProjectionFound:  # at most once
        _adopt_projection(run)
        return None
    if isinstance(outcome, Ending):
        return outcome
    if isinstance(outcome, UnevaluatedStep):
        _move_unevaluated(run, outcome)
        return ending.after_last_iteration(run)
    run.memory.point = run.memory.previous = (
        None  # if an interrupt comes now, the next step starts afresh
    )
    _move(run, outcome)
    _learn(run, outcome)
    run.memory.point = run.here.point
    return None


def _search(run: Run) -> Outcome:
    run.restore_parameters()  # a user's preconditioner may read them
    search = Search(run, propose(run))
    return search.find_step() or remedies.after_failure(run, search)


def _adopt_projection(run: Run) -> None:
    """The closure changes the weights. Begin again, with the gradient that this leaves free."""
    objective, memory = run.objective, run.memory
    if objective.remaining >= 1:
        run.here = objective.with_mapped_gradient(run.here)
    run.report.grad_norm = run.here.grad_norm
    memory.restart()
    memory.progress = memory.progress.starting_at(run.here)
    _limit_calls(run)


def _limit_calls(run: Run) -> None:
    """Mapped gradients cost a second call each. Keep a step near its usual cost."""
    calls = run.objective.calls
    if run.objective.projection.is_found and calls.cap == math.inf:
        calls.cap = max(
            int(_CALLS_PER_ITERATION * run.settings.max_iter), calls.count, _FEWEST_CALLS
        )


def _move(run: Run, step: Step) -> None:
    move, report, sign = step.move, run.report, run.objective.sign
    step.ray.release()
    run.here, run.accepted = move.end, move.end.point.x
    _count_iteration(run, move.step)
    report.loss, report.grad_norm = sign * move.end.loss, move.end.grad_norm
    report.loss_change = sign * (move.end.loss - move.start.loss)
    run.last_distance = move.step * move.length
    run.restore_parameters()


def _learn(run: Run, step: Step) -> None:
    memory = run.memory
    if not memory.direction.learn(step.move, run.settings.precondition):
        run.report.skipped_updates += 1
    memory.progress.record(step)
    remedies.after_deep_cuts(memory)


def _move_unevaluated(run: Run, step: UnevaluatedStep) -> None:
    run.accepted = step.point.x
    _count_iteration(run, step.size)
    run.memory.step_to(step)


def _count_iteration(run: Run, step_size: float) -> None:
    run.has_retreated = False
    run.report.iterations += 1
    run.report.step_size = step_size
    run.memory.iteration += 1


def _start(objective: Objective, memory: Memory, settings: Settings, report: Report) -> Run:
    here, accepted = start.first_iterate(objective, memory)
    report.loss, report.grad_norm = objective.sign * here.loss, here.grad_norm
    return Run(objective, memory, settings, report, here, accepted)


def _recover_start(run: Run) -> Ending | None:
    """The loss or the gradient is not finite where the step begins."""
    objective = run.objective
    objective.calls.replay.restore_buffers()  # they may hold NaN too
    earlier = start.retreat(objective, run.memory) if objective.calls.has_closure else None
    if earlier is None:
        return ending.test_start(run)
    _begin_again_at(run, earlier)
    return None


def _undo_leap(run: Run) -> None:
    """Take the last step back if it has raised the loss far above its usual level."""
    search, memory = run.settings.search, run.memory
    if not isinstance(search, OccasionalSearch):
        return
    usual = search.level_far_below(run.here.loss, memory.line)
    if usual is None:
        return
    if earlier := start.retreat_from_leap(run.objective, memory, run.here, usual):
        _begin_again_at(run, earlier)


def _begin_again_at(run: Run, earlier: Iterate) -> None:
    run.here, run.accepted, run.has_retreated = earlier, earlier.point.x, True
    run.report.loss, run.report.grad_norm = run.objective.sign * earlier.loss, earlier.grad_norm


def _compare_objectives(run: Run) -> None:
    """Start the records afresh if this is not the loss that the last step left."""
    memory, here = run.memory, run.here
    if not memory.progress.continues_at(here, run.objective.resolution):
        run.is_new_objective = memory.progress.has_begun
        memory.progress = memory.progress.starting_at(here)
        memory.direction.on_new_objective()


def _runs_only_our_code(run: Run) -> bool:
    """Whether no user's function, geoopt method or backend will meet the loop's tensors."""
    memory, settings = run.memory, run.settings
    if settings.has_user_preconditioner or memory.direction.calls_user_code:
        return False
    return (
        memory.space.tuned and is_built_in(settings.search) and not run.objective.calls.ranks.group
    )
