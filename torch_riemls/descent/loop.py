"""The one iteration loop: propose a direction, search along it, move, learn, test."""

from ..arguments import is_built_in
from ..objective.closure import Objective
from ..report import Report
from . import ending, remedies
from .memory import Memory
from .outcome import Ending, Outcome, Step, UnevaluatedStep
from .proposal import propose
from .run import Run, Settings
from .search import Search


def descend(objective: Objective, memory: Memory, settings: Settings, report: Report) -> Ending:
    """The rest of a step whose first evaluation is made. It leaves an accepted point."""
    run = _start(objective, memory, settings, report)
    try:
        if failure := ending.test_start(run):
            return failure
        _compare_objectives(run)
        if _runs_only_our_code(run):
            end = objective.replay.in_inference_mode(lambda: _loop(run))
        else:
            end = _loop(run)
        if end is ending.PRECISION_USED_UP:  # further steps on this loss then cost one evaluation
            memory.progress.has_converged = True
        return end
    finally:
        run.restore_parameters()
        objective.leave_gradient(run.here)


def _loop(run: Run) -> Ending:
    while True:
        if end := ending.test(run) or _iterate(run):
            return end
        run.memory.direction.finish_learning(run.here)


def _iterate(run: Run) -> Ending | None:
    outcome = remedies.after_stall(run) or _search(run)
    if isinstance(outcome, Ending):
        return outcome
    if isinstance(outcome, UnevaluatedStep):
        _move_unevaluated(run, outcome)
        return ending.after_last_iteration(run)
    run.memory.point = None  # if an interrupt comes now, the next step starts afresh
    _move(run, outcome)
    _learn(run, outcome)
    run.memory.point = run.here.point
    return None


def _search(run: Run) -> Outcome:
    run.restore_parameters()  # a user's preconditioner may read them
    search = Search(run, propose(run))
    return search.find_step() or remedies.after_failure(run, search)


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
    run.memory.jump_to(step.point)


def _count_iteration(run: Run, step_size: float) -> None:
    run.report.iterations += 1
    run.report.step_size = step_size
    run.memory.iteration += 1


def _start(objective: Objective, memory: Memory, settings: Settings, report: Report) -> Run:
    held = memory.space.read()
    point, was_projected = memory.locate(held)
    accepted = held if was_projected else point.x
    try:
        here = objective.first_iterate(memory.space, accepted, point)
    except BaseException:
        objective.place(memory.space, accepted)
        raise
    report.loss, report.grad_norm = objective.sign * here.loss, here.grad_norm
    return Run(objective, memory, settings, report, here, accepted)


def _compare_objectives(run: Run) -> None:
    """Start the records afresh if this is not the loss that the last step left."""
    memory, here = run.memory, run.here
    if not memory.progress.continues_at(here, run.objective.resolution(here.space)):
        run.is_new_objective = memory.progress.has_begun
        memory.progress = memory.progress.starting_at(here)
        memory.direction.on_new_objective()


def _runs_only_our_code(run: Run) -> bool:
    """Whether no user's function, geoopt method or backend will meet the loop's tensors."""
    memory, settings = run.memory, run.settings
    if settings.has_user_preconditioner or memory.direction.calls_user_code:
        return False
    return memory.space.tuned and is_built_in(settings.search) and not run.objective.ranks.group
