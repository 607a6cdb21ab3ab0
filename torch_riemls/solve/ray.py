"""The loss along one direction. It turns the loop's vectors into a search's floats."""

import math

import torch
from torch import Tensor

from ..criteria import is_at_pole
from ..evaluate.objective import Objective
from ..linesearch.line import SearchEnded
from ..space.iterate import Iterate, Move, read, root
from ..space.product import Path, Point
from .progress import AcceptedStep

# All trials are kept while they hold fewer entries than this; beyond, the best and the newest.
_KEPT_ENTRIES = 2**17
_NO_PATH = Path(lambda t, length: None, [])


class Ray:
    """Evaluates t ↦ f(retract(x, t·direction)), and keeps what is needed to accept a trial.

    Attributes:
        slope: At t = 0.
        length: The direction's norm.
        noise: Changes of the loss below this may be rounding.
        sensitivity: ‖g∘x‖. Rounding the point changes the loss by eps times this, even where the
            loss is zero. It is measured unless the caller has a value that is good enough.
    """

    def __init__(
        self,
        objective: Objective,
        start: Iterate,
        direction: Tensor,
        sensitivity: float | None = None,
    ) -> None:
        space = start.space
        self.start = start
        if objective.projection.is_active:  # the closure blocks the entries without a gradient
            direction = direction * (start.euclidean != 0)
        self.direction = direction = space.feasible_direction(
            start.point, direction, start.gradient
        )
        self._objective = objective
        self._path = space.path(start.point, direction)
        self._newest: tuple[float, Iterate] | None = None
        self._earlier: dict[float, tuple[float, Tensor]] = {}  # losses and gradients
        self._lifted_steps: set[float] = set()

        pairs = [(start.covector, direction), (direction, start.lower(direction))]
        if sensitivity is None:
            pairs.append((product := start.euclidean * start.point.x, product))
        values = read(pairs, self._path.inverse_max_steps)
        self.slope, self.length = values[0], root(values[1])
        inverse_limits = values[len(pairs) :]  # of the step, from each geometry that has one
        if sensitivity is None:
            sensitivity = root(values[2]) if values[2] < math.inf else 0.0
        self.sensitivity = sensitivity
        self.noise = objective.noise_at(start, sensitivity)
        # No step may overflow the dtype, as a number or as a distance.
        largest = 1 / space.tiny
        self.max_step = 1 / max(*inverse_limits, self.length / math.sqrt(largest), 1 / largest)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.slope) and 0 < self.length < math.inf

    @property
    def descends(self) -> bool:
        return self.is_finite and self.slope < 0

    @property
    def unit_step(self) -> float:
        """The step of length 1. In a space of unit vectors that is 1 for each, a turn of 45°."""
        return math.sqrt(self.start.space.unit_vectors or 1) / self.length

    @property
    def model_step(self) -> float:
        """The step 1 of a quadratic model, which says little about a turn of more than 45°."""
        return min(1.0, self.unit_step) if self.start.space.unit_vectors and self.is_finite else 1.0

    def first_trial(self) -> float:
        """The step to try while nothing is known of the loss's scale: `unit_step`.

        If every moving entry is heading for a bound, the step is at least 1, as in L-BFGS-B, and at
        most the one at which the last entry stops. One iteration can then find a vertex.
        """
        last = self.start.space.steps_to_bounds(self.start.point, self.direction)[1]
        return min(max(self.unit_step, 1.0), last) if last < math.inf else self.unit_step

    def point(self, step: float) -> tuple[Point, Tensor] | None:
        """The point and the velocity; `None` if rounding has left the manifold."""
        arrival = self._path.at(step, abs(step) * self.length)
        if arrival and (self.start.point.is_lifted or step in self._lifted_steps):
            return self.start.space.lifted(arrival[0]), arrival[1]
        return arrival

    def evaluate(self, step: float) -> tuple[float, float]:
        """φ and φ′, but see `_is_past_lowest_kink`."""
        if self._objective.remaining < 1:  # a trial can take several calls of the closure
            raise SearchEnded("max_eval is reached")
        self._store_newest()
        arrival = self.point(step)
        result = arrival and self._objective.at(self.start.point, *arrival)
        if result and self._fails_on_bound(result[0]):
            self._lifted_steps.add(step)
            return self.evaluate(step)
        if not (result and result[0].is_finite) or self._is_at_pole(result[0], step):
            return math.inf, math.nan
        iterate, slope = result
        self._newest = step, iterate
        return iterate.loss, 0.0 if self._is_past_lowest_kink(iterate, slope) else slope

    def _fails_on_bound(self, trial: Iterate) -> bool:
        """Whether a point just inside the bounds may do. An infinite loss means a true barrier."""
        space, point = trial.space, trial.point
        if trial.is_finite or trial.loss == math.inf or point.is_lifted or not space.has_bounds:
            return False
        return self._objective.remaining >= 1 and not torch.equal(space.lifted(point).x, point.x)

    def _is_at_pole(self, trial: Iterate, step: float) -> bool:
        start = self.start
        upper_bound = trial.grad_norm * abs(step) * self.length  # it mostly spares a read
        if not (trial.space.has_bounds and is_at_pole(trial.loss, upper_bound, start.loss, 0.0)):
            return False
        move = (trial.point.x - start.point.x).abs_()
        change, old_change = read([(trial.gradient.abs(), move), (start.gradient.abs(), move)])
        return is_at_pole(trial.loss, change, start.loss, old_change)

    def _is_past_lowest_kink(self, trial: Iterate, slope: float) -> bool:
        """Whether the loss has fallen, and now rises only because bounds have stopped some entries.

        The slope then jumps over zero at a kink of the path, and no step is flat enough for a
        Wolfe search. But zero lies between the slopes with and without those entries, so it is
        reported, and the search ends with the entries exactly on their bounds.
        """
        space, point = trial.space, trial.point
        if not (slope > 0 and trial.loss < self.start.loss and space.may_be_held(point)):
            return False
        v = space.project(point, self.direction)
        unstopped, stopped = read([(trial.euclidean, space.decode(point, v)), (trial.covector, v)])
        return slope + (unstopped - stopped) < 0

    def trial(self, step: float) -> Iterate | None:
        """Calls the closure again only if the trial was dropped."""
        if step in self._earlier:
            loss, euclidean = self._earlier.pop(step)
            self._store_newest()
            if arrival := self.point(step):
                self._newest = step, Iterate.at(self.start.space, arrival[0], loss, euclidean)[0]
        elif not self._newest_at(step) and self._objective.remaining > 0:
            self.evaluate(step)
        return self._newest_at(step)

    def _newest_at(self, step: float) -> Iterate | None:
        return self._newest[1] if self._newest and self._newest[0] == step else None

    def move(self, step: float, locking: bool) -> Move | None:
        """The move to a trial, or `None` if the loss cannot be had there."""
        trial = self.trial(step)
        if trial is None:
            return None
        # Only locking needs the velocity, so it is computed again and not kept with each trial.
        arrival = self.point(step) if locking else None
        direction, length = self.direction, self.length
        if self._objective.projection.is_found and trial.space.flat:
            # The closure has changed the trial, so take the move that was really made.
            direction = (trial.point.x - self.start.point.x) / step
            length = root(*read([(direction, direction)]))
        return Move(self.start, trial, direction, length, step, arrival and arrival[1])

    def accept(self, move: Move, evaluations: int, was_cut_deeply: bool = False) -> AcceptedStep:
        """End the search with this move, and free the other trials and the path."""
        self._newest, self._earlier, self._path = None, {}, _NO_PATH
        return AcceptedStep(
            move, self.slope, self.noise, self.sensitivity, evaluations, was_cut_deeply
        )

    def _store_newest(self) -> None:
        """Of the newest trial, keep only the loss and the gradient. The rest can be recomputed."""
        if self._newest is None:
            return
        step, iterate = self._newest
        self._newest, earlier = None, self._earlier
        if self._objective.projection.is_found:  # the point could not be recomputed
            return
        earlier[step] = iterate.loss, iterate.euclidean
        if len(earlier) * iterate.space.layout.size > _KEPT_ENTRIES:
            best = min(earlier, key=lambda step: earlier[step][0])
            self._earlier = {best: earlier[best]}
