"""The point from which a step iterates."""

from torch import Tensor

from ..objective.closure import Objective
from ..space.iterate import Iterate
from ..space.product import Point
from .memory import Memory


def first_iterate(objective: Objective, memory: Memory) -> tuple[Iterate, Tensor]:
    """The result of the closure's first call, and the values to keep if no step is made.

    If other code has changed the weights since the last step, they are checked first.
    """
    if memory.point is not None and (here := objective.first_iterate_at(memory.point)):
        return here, here.point.x
    held = memory.space.read()
    point = memory.space.locate(held)
    memory.jump_to(point)
    try:
        return objective.first_iterate(held, point), held
    except BaseException:
        objective.place(held)
        raise


def retreat_from_leap(
    objective: Objective, memory: Memory, here: Iterate, usual_loss: float
) -> Iterate | None:
    """The loss is far above its usual level where an unevaluated step ended.

    The step is to blame, and is taken back, if the loss where it began is nearer to that level
    than to this one. Otherwise the batch is an unusual one, and the result is `None`.
    """
    previous = memory.previous
    if previous is None or not objective.calls.has_closure or objective.remaining < 1:
        return None
    result = objective.at(here.point, previous, None)
    if result and result[0].is_finite and result[0].loss < (usual_loss + here.loss) / 2:
        return _go_back(objective, memory, previous, result[0])
    return None


def _go_back(objective: Objective, memory: Memory, previous: Point, iterate: Iterate) -> Iterate:
    objective.calls.first_result = objective.calls.last_result
    memory.jump_to(previous)
    return iterate


def retreat(objective: Objective, memory: Memory) -> Iterate | None:
    """The loss has failed where an unevaluated step ended. Try where that step began.

    If it fails there too, the batch is to blame and not the step, and the result is `None`.
    """
    calls, failed, previous = objective.calls, memory.point, memory.previous
    if failed is not None and previous is not None and objective.remaining >= 1:
        if calls.first_failure:
            objective.prove_that_weights_caused(calls.first_failure, failed.x, previous.x)
            objective.failed_trials += 1
        result = objective.at(previous, previous, None) if objective.remaining >= 1 else None
        if result and result[0].is_finite:
            return _go_back(objective, memory, previous, result[0])
    if calls.first_failure:
        raise calls.error_of(calls.first_failure)
    return None
