"""The loss along one direction: where vectors end and a search's floats begin."""

import math

from torch import Tensor

from ..geometry.space import Path, Point
from ..iterate import Iterate, read, root
from ..objective.closure import Objective

# All trials are kept while they hold fewer entries than this; beyond, the best and the newest.
_KEPT_ENTRIES = 2**17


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
        self._newest: tuple[float, Iterate] | None = None
        self._shelf: dict[float, tuple[float, Tensor]] = {}  # older trials' losses and gradients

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
        return self._path.at(step, abs(step) * self.length)

    def evaluate(self, step: float) -> tuple[float, float]:
        """φ and φ′."""
        self._shelve()
        arrival = self.point(step)
        result = arrival and self._objective.at(self.start.space, *arrival)
        if not (result and result[0].is_finite):
            return math.inf, math.nan
        iterate, slope = result
        self._newest = step, iterate
        return iterate.loss, slope

    def trial(self, step: float) -> Iterate | None:
        """Calls the closure again only if the trial was dropped."""
        if step in self._shelf:
            loss, euclidean = self._shelf.pop(step)
            self._shelve()
            if arrival := self.point(step):
                self._newest = step, Iterate.at(self.start.space, arrival[0], loss, euclidean)[0]
        elif not self._newest_at(step) and self._objective.remaining > 0:
            self.evaluate(step)
        return self._newest_at(step)

    def _newest_at(self, step: float) -> Iterate | None:
        return self._newest[1] if self._newest and self._newest[0] == step else None

    def release(self) -> None:
        """Free the trials and the path, once a trial is accepted."""
        self._newest, self._shelf = None, {}
        self._path = Path(lambda t, length: None, [])

    def _shelve(self) -> None:
        """Keep of the newest trial only what took the closure to find."""
        if self._newest is None:
            return
        step, iterate = self._newest
        self._newest, shelf = None, self._shelf
        shelf[step] = iterate.loss, iterate.euclidean
        if len(shelf) * iterate.space.layout.size > _KEPT_ENTRIES:
            best = min(shelf, key=lambda step: shelf[step][0])
            self._shelf = {best: shelf[best]}
