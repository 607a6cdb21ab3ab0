"""Why an iteration does not follow, and what the report then says."""

from enum import Enum

from ..report import Ending, Status


class Reason(Enum):
    """Each member holds the report's status and message."""

    # The outer loop has a remedy for these, so they never end a run.
    WRONG_MODEL = Status.RUNNING, "the curvature that was learnt gives useless directions"
    NO_STEP = Status.RUNNING, "a search has failed"
    NO_PROGRESS = Status.RUNNING, "the last steps have lowered neither the loss nor the gradient"
    BURN_IN_OVER = Status.RUNNING, "the burn-in gains little"

    # Dead ends, at a minimum or not. `confirmation.py` tries whether a restart gets further.
    APPARENT_MINIMUM = Status.CONVERGED, "no step along the gradient lowers the loss"
    PRECISION_USED_UP = Status.CONVERGED, "the precision of the dtype is used up"
    DRIFTING = Status.CONVERGED, "the loss no longer depends on the parameters that still move"
    SEARCH_FAILED = Status.SEARCH_FAILED, "the search found no acceptable step"
    STEP_TOO_SMALL = Status.STEP_TOO_SMALL, "the search reached its smallest step"
    STALLED = Status.STEP_TOO_SMALL, "the steps no longer lower the loss"
    ON_WALL = (
        Status.STEP_TOO_SMALL,
        "the loss presses a point against the wall of its hyperbolic space, which is 6.2 from the "
        "origin in float32 and 12.2 in float64",
    )
    TOLERANCE_MISSED = (
        Status.SEARCH_FAILED,
        "no step lowers the loss, although tolerance_grad is within the precision",
    )

    # Tolerances, which are taken at their word.
    ZERO_GRADIENT = Status.CONVERGED, "the gradient is zero"
    SMALL_GRADIENT = Status.CONVERGED, "the gradient is within tolerance_grad"
    SMALL_CHANGE = Status.CONVERGED, "the change is within tolerance_change"

    # The user's rule, or another rank. `Run.rule_ending` has the status and the message.
    GOAL_REACHED = Status.CONVERGED, "ended by a rule"
    STOPPED = Status.STOPPED, "ended by a rule"

    MAX_ITERATIONS = Status.MAX_ITERATIONS, "max_iter={max_iter} is reached"
    LAST_ITERATION = Status.MAX_ITERATIONS, "iteration {iterations} was the last"
    STOPPED_AT_SADDLE = Status.MAX_ITERATIONS, "no iteration is left to leave a saddle"
    MAX_EVALUATIONS = Status.MAX_EVALUATIONS, "the step's evaluations are used up (max_eval)"
    MAY_BE_SADDLE = Status.MAX_EVALUATIONS, "max_eval leaves too few to rule out a saddle"
    UNBOUNDED = Status.SEARCH_FAILED, "the loss still falls at the end of the dtype's range"
    LOSS_NOT_FINITE = Status.NON_FINITE, "the loss is not finite (NaN or infinite) at the start"
    GRADIENT_NOT_FINITE = (
        Status.NON_FINITE,
        "the gradient is not finite (NaN or infinite) at the start",
    )

    def __init__(self, status: Status, message: str) -> None:
        self.ending = Ending(status, message)
        self.is_converged = status is Status.CONVERGED


DEAD_ENDS = {
    Reason.APPARENT_MINIMUM,
    Reason.PRECISION_USED_UP,
    Reason.DRIFTING,
    Reason.SEARCH_FAILED,
    Reason.STEP_TOO_SMALL,
    Reason.STALLED,
    Reason.ON_WALL,
    Reason.TOLERANCE_MISSED,
}
# After these, another step on the same loss would end in the same way.
FINAL = DEAD_ENDS | {Reason.ZERO_GRADIENT, Reason.SMALL_GRADIENT, Reason.SMALL_CHANGE}
