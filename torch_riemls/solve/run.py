"""What the parts of the loop share during one call of `step`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from ..evaluate.objective import Objective
from ..linesearch.base import LineSearch
from ..report import Report
from ..space.iterate import Iterate, Preconditioner
from ..stopping import StoppingRule
from .memory import Memory

if TYPE_CHECKING:
    from .stepper import Stepper


@dataclass
class Settings:
    """The optimizer's options, as they stand for one step.

    Attributes:
        has_user_preconditioner: If so, directions have a natural length, and the first trial is 1.
        stepper: Takes the place of the search along the direction's proposal.
    """

    lr: float
    max_iter: int
    tolerance_grad: float
    tolerance_change: float
    search: LineSearch
    stop: StoppingRule | None
    precondition: Preconditioner | None
    has_user_preconditioner: bool
    stepper: "Stepper | None" = None


@dataclass
class Run:
    """Only `loop` and `start` assign to these fields.

    Attributes:
        here: The last point that was accepted and evaluated.
        accepted: The values that the parameters must hold when the run ends. They are those of
            `here`, except after an `UnevaluatedStep`.
        is_new_objective: Whether the loss has changed since the last step, as on a new batch.
        last_distance: How far the last iteration moved.
    """

    objective: Objective
    memory: Memory
    settings: Settings
    report: Report
    here: Iterate
    accepted: Tensor
    is_new_objective: bool = False
    last_distance: float = float("inf")

    @property
    def precondition(self) -> Preconditioner | None:
        """The optimizer's, unless `confirmation` has restarted the run with scales of its own."""
        if (rescaling := self.memory.progress.rescaling) is None:
            return self.settings.precondition
        return lambda _, v: rescaling.units * (rescaling.units * v)

    @property
    def needs_evaluation(self) -> bool:
        """Whether the point that the next iteration moves to must be evaluated."""
        goes_on = self.report.iterations + 1 < self.settings.max_iter
        wanted = self.settings.search.needs_loss or self.memory.direction.learns or goes_on
        return wanted and self.objective.calls.has_closure

    def restart_at(self, iterate: Iterate) -> None:
        """Make this the current point, without counting an iteration."""
        self.here, self.accepted = iterate, iterate.point.x
        self.report.loss = self.objective.sign * iterate.loss
        self.report.grad_norm = iterate.grad_norm

    def count_iteration(self, step_size: float) -> None:
        self.report.iterations += 1
        self.report.step_size = step_size
        self.memory.iteration += 1

    def restore_parameters(self) -> None:
        """Write the accepted values over those of the last trial."""
        self.objective.place(self.accepted)
