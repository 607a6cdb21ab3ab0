"""The point from which a step iterates: where the parameters are."""

from ..evaluate.objective import Objective
from ..report import Report
from .memory import Memory
from .run import Run, Settings


def begin(objective: Objective, memory: Memory, settings: Settings, report: Report) -> Run:
    """A run at the closure's first call. Weights that other code has changed are checked first."""
    here = memory.point and objective.first_iterate_at(memory.point)
    if here:
        accepted = here.point.x
    else:
        memory.end_burn_in()  # the new point may be beyond its wall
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


def compare_objectives(run: Run) -> None:
    """Start the records afresh if this is not the loss that the last step left."""
    memory, here = run.memory, run.here
    if not memory.progress.continues_at(here, run.objective.resolution):
        run.is_new_objective = memory.progress.has_begun
        memory.drop_scales()
        memory.progress = memory.progress.starting_round_at(here)
        memory.direction.on_new_objective()
