"""What a solver keeps from one `step` to the next, and what its parts share during one."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ..directions.base import Direction
from ..evaluate.objective import Objective, Projection
from ..linesearch import first_step
from ..linesearch.base import LineSearch
from ..report import Ending, Report
from ..space.iterate import Iterate, Move, Preconditioner
from ..space.product import Point, Space
from ..stopping import StoppingRule
from .progress import Progress


@dataclass
class BurnIn:
    """The first iterations of a new hyperbolic embedding, within a nearer wall.

    Attributes:
        wall: The distance from the origin within which the points are kept.
        loss: Before the last iteration.
    """

    wall: float
    first_loss: float
    loss: float
    slow_iterations: int = 0


@dataclass
class Rescaling:
    """A restart with the diagonal preconditioner D.

    Attributes:
        loss: Where it began; likewise `predicted_decrease`, which is ⟨g,Dg⟩.
        is_apparent: Whether that point seemed a minimum.
        units: The root of D.
    """

    loss: float
    is_apparent: bool
    units: Tensor
    predicted_decrease: float


@dataclass
class Phase:
    """Where the outer loop stands, since a `step` can return in the middle of any of this.

    Attributes:
        round_loss: Where the present round began; see `confirmation.py`.
        round_start: That point, if the round before has found it to be a minimum.
    """

    burn_in: BurnIn | None = None
    rescaling: Rescaling | None = None
    round_loss: float = math.inf
    round_start: Point | None = None


@dataclass(eq=False)
class SolverState:
    """All that is known about one set of parameters, and valid at one point.

    Attributes:
        iteration: Completed iterations. Nothing resets it, since step schedules count on it.
        point: Where the last step ended; `None` while the rest may not agree with it.
        line: The search's own memory.
        projection: What is known of a closure that changes the weights.
    """

    space: Space
    direction: Direction
    iteration: int
    point: Point | None = None
    line: dict[str, Any] = field(default_factory=dict)
    progress: Progress = field(default_factory=Progress)
    phase: Phase = field(default_factory=Phase)
    projection: Projection = field(default_factory=Projection)

    def forget_curvature(self) -> None:
        """Drop the direction's memory, and the step lengths that the search has learnt."""
        self.direction.reset()
        first_step.forget(self.line)
        self.progress.next_trial = None

    def jump_to(self, point: Point) -> None:
        """Go to a point by a move from which the direction cannot learn."""
        self.direction.jump()
        self.progress, self.phase = Progress(), Phase(self.phase.burn_in)
        self.point = point


@dataclass
class Settings:
    """The optimizer's options, as they stand for one step.

    Attributes:
        has_user_preconditioner: If so, directions have a natural length, and the first trial is 1.
    """

    lr: float
    max_iter: int
    tolerance_grad: float
    tolerance_change: float
    search: LineSearch
    stop: StoppingRule | None
    precondition: Preconditioner | None
    has_user_preconditioner: bool


class FailedSearch(NamedTuple):
    """What a search that found no step has shown.

    Attributes:
        relied_on_memory: Whether its direction or its first trial came from earlier iterations.
        is_within_noise: Whether even its first trial predicted no visible decrease.
        shortest_trial: The length of the shortest one at which the loss was finite.
    """

    relied_on_memory: bool
    is_within_noise: bool
    shortest_trial: float
    reached_min_step: bool


@dataclass
class Run:
    """One call of `step`.

    Attributes:
        here: The last point that was accepted and evaluated.
        accepted: The values that the parameters must hold when the run ends. They are those of
            `here`, except after an unevaluated step.
        is_new_objective: Whether the loss has changed since the last step, as on a new batch.
        last_distance: How far the last iteration moved.
        rule_ending: What the user's stopping rule or another rank has last decided.
    """

    objective: Objective
    state: SolverState
    settings: Settings
    report: Report
    here: Iterate
    accepted: Tensor
    is_new_objective: bool = False
    last_distance: float = math.inf
    failed_search: FailedSearch | None = None
    rule_ending: Ending | None = None

    @property
    def precondition(self) -> Preconditioner | None:
        """The optimizer's, unless the run has been restarted with scales of its own."""
        if (rescaling := self.state.phase.rescaling) is None:
            return self.settings.precondition
        return lambda _, v: rescaling.units * (rescaling.units * v)

    @property
    def needs_evaluation(self) -> bool:
        """Whether the point that the next iteration moves to must be evaluated."""
        goes_on = self.report.iterations + 1 < self.settings.max_iter
        wanted = self.settings.search.needs_loss or self.state.direction.learns or goes_on
        return wanted and self.objective.calls.has_closure

    def move(self, move: Move) -> None:
        self.go_to(move.end)
        self.objective.accept(self.accepted)
        self.count_iteration(move.step)
        self.report.loss_change = self.objective.sign * (move.end.loss - move.start.loss)
        self.last_distance = move.step * move.length
        self.restore_parameters()

    def move_unevaluated(self, point: Point, step_size: float) -> None:
        self.accepted = point.x
        self.count_iteration(step_size)
        self.state.jump_to(point)

    def go_to(self, iterate: Iterate) -> None:
        """Make this the current point, without counting an iteration."""
        self.here, self.accepted = iterate, iterate.point.x
        self.report.loss = self.objective.sign * iterate.loss
        self.report.grad_norm = iterate.grad_norm

    def count_iteration(self, step_size: float) -> None:
        self.report.iterations += 1
        self.report.step_size = step_size
        self.state.iteration += 1

    def restore_parameters(self) -> None:
        """Write the accepted values over those of the last trial."""
        self.objective.place(self.accepted)

    def restart(self, rescaling: Rescaling | None = None) -> None:
        """Go on from here with no memory and fresh records, within the same round."""
        state = self.state
        state.forget_curvature()
        state.progress, state.phase.rescaling = state.progress.starting_at(self.here), rescaling
