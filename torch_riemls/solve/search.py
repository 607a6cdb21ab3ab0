"""Runs the line search along one proposal, and turns its answer into a step."""

import math

from ..criteria import DEEP_CUT
from ..linesearch import first_step
from ..linesearch.base import ask
from ..linesearch.line import Context, Line, SearchEnded
from ..space.iterate import Move, read, root
from .outcome import Step, UnevaluatedStep
from .proposal import Proposal
from .ray import Ray
from .run import Run

_MOST_HALVINGS = 20  # to a millionth


class Search:
    """One line search.

    Attributes:
        line: The loss along the ray, with every trial made so far.
        relies_on_memory: Whether the direction or the first trial came from earlier iterations.
    """

    def __init__(self, run: Run, proposal: Proposal) -> None:
        self.ray = ray = proposal.ray
        self.line = Line(
            ray.evaluate,
            origin=(run.here.loss, ray.slope),
            max_step=ray.max_step if ray.is_finite else 0.0,
            budget=min(run.settings.search.max_evaluations, run.objective.remaining),
            noise=ray.noise,
            context=_context(run, proposal),
        )
        self.relies_on_memory = first_step.has_previous(run.memory.line) or not proposal.is_gradient
        self._run = run
        self._evaluations_before = run.objective.calls.count

    def find_step(self) -> Step | UnevaluatedStep | None:
        """The step that the search chooses, or `None` if it fails."""
        size = ask(self._run.settings.search, self.line)
        if size and size not in self.line.trials and not self._run.needs_evaluation:
            return self._unevaluated(size)
        return self.take(self._shortened_until_finite(size))

    def take(self, size: float) -> Step | None:
        """Make a step of a trial, and record it for the next search's first trial."""
        run, trials = self._run, self.line.trials
        move = move_along(run, self.ray, size) if size else None
        if move is None:
            return None
        self.line.remember(size)
        evaluations = run.objective.calls.count - self._evaluations_before
        was_cut_deeply = self.line.quasi_newton and size < DEEP_CUT * next(iter(trials))
        return Step(move, self.ray, evaluations, was_cut_deeply)

    def _unevaluated(self, size: float) -> UnevaluatedStep | None:
        """The step, halved until rounding leaves its end on the manifold."""
        for _ in range(_MOST_HALVINGS):
            if arrival := self.ray.point(size):
                return UnevaluatedStep(arrival[0], size)
            size /= 2
        return None

    def _shortened_until_finite(self, size: float) -> float:
        """A search may return a step that it has not tried. The budget bounds the halving."""
        try:
            while size and self.line.value(size) == math.inf:
                size /= 2
        except SearchEnded:
            return 0.0
        return 0.0 if self.line.is_unverifiable(size) else size


def move_along(run: Run, ray: Ray, size: float) -> Move | None:
    """The move to a trial, or `None` if the loss cannot be had there."""
    trial = ray.trial(size)
    if trial is None:
        return None
    # Only locking needs the velocity, so it is computed again and not kept with each trial.
    arrival = ray.point(size) if run.memory.direction.locking else None
    direction, length = ray.direction, ray.length
    if run.objective.changes_points and trial.space.flat:  # take the move that was really made
        direction = (trial.point.x - ray.start.point.x) / size
        length = root(*read([(direction, direction)]))
    return Move(ray.start, trial, direction, length, size, arrival and arrival[1])


def _context(run: Run, proposal: Proposal) -> Context:
    memory, ray = run.memory, proposal.ray
    quasi_newton = memory.direction.is_scaled and not proposal.is_gradient
    is_preconditioned = run.settings.has_user_preconditioner and not proposal.is_gradient
    natural_step = _model_step(ray) if quasi_newton else 1.0 if is_preconditioned else None
    resumed = memory.progress.searches.next_trial
    return Context(
        default_step=_default_step(run, ray) if natural_step is None else 1.0,
        rule=first_step.fixed(resumed) if resumed else memory.direction.first_trial(natural_step),
        iteration=memory.iteration,
        memory=memory.line,
        lr=run.settings.lr,
        quasi_newton=quasi_newton,
        injectivity_radius=memory.space.injectivity_radius,
        curvature_pair=lambda size: _curvature_pair(run, ray, size),
    )


def _model_step(ray: Ray) -> float:
    """1, but a quadratic model says little about a turn of more than 45°."""
    return min(1.0, ray.unit_step) if ray.start.space.unit_vectors and ray.is_finite else 1.0


def _default_step(run: Run, ray: Ray) -> float:
    """After the first search the rules go by the last one, so the bounds need not be read."""
    if not ray.is_finite:
        return 1.0
    return 1 / ray.length if first_step.has_previous(run.memory.line) else ray.first_trial()


def _curvature_pair(run: Run, ray: Ray, size: float) -> tuple[float, float, float]:
    """⟨s,s⟩, ⟨s,y⟩ and ⟨y,y⟩ for a step of this size, in the preconditioner's metric."""
    move = move_along(run, ray, size)
    if move is None:
        return math.nan, math.nan, math.nan
    dd, dy, yy = move.end.products(move.mean_velocity, move.y)
    if run.precondition:  # the direction is −Pg, so ⟨d,P⁻¹d⟩ is minus the slope
        dd, yy = -ray.slope, move.ypy(run.precondition)
    return size * size * dd, size * dy, yy
