"""The point from which a step iterates."""

from torch import Tensor

from ..objective.closure import Objective
from ..space.iterate import Iterate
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
            calls.first_result = calls.last_result
            memory.jump_to(previous)
            return result[0]
    if calls.first_failure:
        raise calls.error_of(calls.first_failure)
    return None
