"""The loss along one direction: where vectors end and a search's floats begin."""

import math
from typing import NamedTuple

from torch import Tensor

from ..geometry.space import Point
from ..iterate import Iterate, read, root
from ..objective.closure import Objective

# All trials are kept while they hold fewer entries than this; beyond, the best and the newest.
_KEPT_ENTRIES = 2**17


class Trial(NamedTuple):
    iterate: Iterate
    velocity: Tensor


class Ray:
    """Evaluates t ↦ f(retract(x, t·direction)), and keeps what is needed to accept a trial.

    Attributes:
        slope: At t = 0.
        length: The direction's norm.
        noise: Changes of the loss below this may be rounding.
        leverage: ‖g∘x‖. Rounding the point changes the loss by eps times this, even where the loss
            is zero. It is measured unless the caller has a value that is good enough.
    """

    def __init__(
        self, objective: Objective, start: Iterate, direction: Tensor, leverage: float | None = None
    ) -> None:
        space = start.space
        self.start = start
        self.direction = direction = space.steer(start.point, direction, start.gradient)
        self._objective = objective
        self._path = space.path(start.point, direction)
        self._trials: dict[float, Trial] = {}

        pairs = [(start.covector, direction), (direction, start.lower(direction))]
        if leverage is None:
            pairs.append((product := start.euclidean * start.point.x, product))
        values = read(pairs, self._path.rates)
        self.slope, self.length, rates = values[0], root(values[1]), values[len(pairs) :]
        if leverage is None:
            leverage = root(values[2]) if values[2] < math.inf else 0.0
        self.leverage = leverage
        self.noise = objective.resolution(space) * (abs(start.loss) + leverage) + space.tiny
        # No step may overflow the dtype, as a number or as a distance.
        largest = 1 / space.tiny
        rate = max(*rates, self.length / math.sqrt(largest), 1 / largest)
        self.max_step = 1 / rate

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.slope) and 0 < self.length < math.inf

    def point(self, step: float) -> tuple[Point, Tensor] | None:
        """The point and the velocity; `None` if rounding has left the manifold."""
        with self.start.space.untracked:
            return self._path.at(step, abs(step) * self.length)

    def evaluate(self, step: float) -> tuple[float, float]:
        """φ and φ′."""
        self._drop_trials()
        arrival = self.point(step)
        result = arrival and self._objective.at(self.start.space, *arrival)
        if not (arrival and result and result[0].is_finite):
            return math.inf, math.nan
        iterate, slope = result
        self._trials[step] = Trial(iterate, arrival[1])
        return iterate.loss, slope

    def trial(self, step: float) -> Trial | None:
        """Evaluates again only if the trial was dropped."""
        if step not in self._trials and self._objective.remaining > 0:
            self.evaluate(step)
        return self._trials.get(step)

    def release(self) -> None:
        """Free the trials, once one is accepted."""
        self._trials.clear()

    def _drop_trials(self) -> None:
        if len(self._trials) > 1 and len(self._trials) * len(self.direction) > _KEPT_ENTRIES:
            best = min(self._trials, key=lambda step: self._trials[step].iterate.loss)
            self._trials = {best: self._trials[best]}
