"""The point from which a step iterates: where the parameters are, or one unevaluated step back."""

from ..linesearch.occasional import OccasionalSearch
from ..objective.closure import Objective
from ..report import Report
from ..space.iterate import Iterate
from . import confirmation
from .memory import Memory
from .run import Run, Settings


def begin(objective: Objective, memory: Memory, settings: Settings, report: Report) -> Run:
    """A run at the closure's first call. Weights that other code has changed are checked first."""
    here = memory.point and objective.first_iterate_at(memory.point)
    if here:
        accepted = here.point.x
    else:
        accepted = memory.space.read()
        point = memory.space.locate(accepted)
        memory.jump_to(point)
        try:
            here = objective.first_iterate(accepted, point)
        except BaseException:
            objective.place(accepted)
            raise
    report.loss, report.grad_norm = objective.sign * here.loss, here.grad_norm
    return Run(objective, memory, settings, report, here, accepted)


def retreat_from_failure(run: Run) -> None:
    """The loss has failed where an unevaluated step ended. Try where that step began.

    If it fails there too, the batch is to blame and not the step, and the run stays where it is.
    """
    objective, calls, previous = run.objective, run.objective.calls, run.memory.previous
    calls.replay.restore_buffers()  # they may hold NaN too
    if previous is not None and calls.first_failure:
        objective.prove_that_weights_caused(calls.first_failure, run.accepted, previous.x)
        objective.failed_trials += 1
    if earlier := _evaluate_previous(run):
        _go_back(run, earlier)
    elif calls.first_failure:
        raise calls.error_of(calls.first_failure)


def retreat_from_surge(run: Run) -> None:
    """Take an unevaluated step back if it has raised the loss far above its usual level.

    The step is to blame if the loss where it began is nearer to that level than to this one.
    Otherwise the batch is just an unusual one.
    """
    search, loss = run.settings.search, run.here.loss
    if not isinstance(search, OccasionalSearch):
        return
    usual = search.level_far_below(loss, run.memory.line)
    earlier = None if usual is None else _evaluate_previous(run)
    if earlier and usual is not None and earlier.loss < (usual + loss) / 2:
        _go_back(run, earlier)


def _evaluate_previous(run: Run) -> Iterate | None:
    previous = run.memory.previous
    return previous and run.objective.evaluate_accepted(previous)


def _go_back(run: Run, earlier: Iterate) -> None:
    calls = run.objective.calls
    calls.first_result = calls.last_result
    run.memory.jump_to(earlier.point)
    run.restart_at(earlier)
    run.has_retreated = True


def compare_objectives(run: Run) -> None:
    """Start the records afresh if this is not the loss that the last step left."""
    memory, here = run.memory, run.here
    if not memory.progress.continues_at(here, run.objective.resolution):
        run.is_new_objective = memory.progress.has_begun
        memory.drop_scales()
        memory.progress = memory.progress.starting_at(here)
        memory.direction.on_new_objective()
    confirmation.precondition_by_scales(run)
