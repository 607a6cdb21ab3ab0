"""What an optimizer says about its last step."""

import math
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple


class OptimizationWarning(UserWarning, RuntimeWarning):
    """The weights are safe, but the optimizer could not do what was asked."""


class Status(str, Enum):
    """Why a step ended. Members equal their strings."""

    NOT_STARTED = "not_started"
    RUNNING = "running"
    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    MAX_EVALUATIONS = "max_evaluations"
    MAX_TIME = "max_time"
    STOPPED = "stopped"
    SEARCH_FAILED = "search_failed"
    STEP_TOO_SMALL = "step_too_small"
    NON_FINITE = "non_finite"
    SKIPPED = "skipped"
    INTERRUPTED = "interrupted"

    def __str__(self) -> str:
        return self.value


# When ranks or rules disagree on the status, the later one here stands.
PRECEDENCE = [
    Status.RUNNING,
    *(status for status in Status if status not in (Status.RUNNING, Status.CONVERGED)),
    Status.CONVERGED,
]


class Ending(NamedTuple):
    """Why a step ends, as its report will say."""

    status: Status
    message: str


NOTHING_TO_MOVE = Ending(Status.SKIPPED, "no parameter can move")


@dataclass
class Report:
    """One call of `step` or `minimize`. Counts start from zero in each.

    Attributes:
        status: Why it ended.
        message: The reason for the status, in words; it names the rule that ended the run.
        loss: At the accepted point. After a rule that does not search, the last one seen.
        grad_norm: The Riemannian 2-norm of the gradient, where `loss` was taken.
        step_size: The last accepted step, as a multiple of the direction.
        iterations: Those that were completed.
        evaluations: The calls of the closure.
        loss_change: What the last iteration added to the loss.
        seconds: The time that it took.
        nondescent_directions: Proposed directions that did not lead downhill.
        skipped_updates: Curvature pairs that were refused.
        history: From `minimize`: the report as it stood after each iteration.
        failed_trials: Trials whose weights made the closure raise an exception.
    """

    status: Status = Status.NOT_STARTED
    message: str = ""
    loss: float = math.nan
    grad_norm: float = math.nan
    step_size: float = 0.0
    iterations: int = 0
    evaluations: int = 0
    loss_change: float = math.nan
    seconds: float = 0.0
    nondescent_directions: int = 0
    skipped_updates: int = 0
    history: list["Report"] = field(default_factory=list, repr=False)
    failed_trials: int = 0

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def __str__(self) -> str:
        counts = {
            "iterations": self.iterations,
            "evaluations": self.evaluations,
            "non-descent directions": self.nondescent_directions or None,
            "skipped updates": self.skipped_updates or None,
            "failed trials": self.failed_trials or None,
        }
        return (
            f"{self.status}{self.message and ': '}{self.message}\n"
            f"  loss {self.loss:.10g}, gradient norm {self.grad_norm:.3g}, "
            f"step size {self.step_size:.3g}\n  "
            + ", ".join(f"{name} {count}" for name, count in counts.items() if count is not None)
        )
