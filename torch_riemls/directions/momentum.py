"""Steepest descent that averages over mini-batches."""

from typing import Any

from torch import Tensor

from ..geometry.base import row_dot
from ..space.iterate import Iterate, Move, Preconditioner, read
from .base import Direction

# A point that moves this far, in a space of curvature ±1, loses half of its momentum.
_HALVING_DISTANCE = 0.1


class Momentum(Direction):
    """d₊ = −Pg + β·T(d) on each new batch; while the batch stays the same, just −Pg.

    A search can only judge a direction that descends on its batch. If β·T(d) climbs, enough of
    −Pg is added to make up for it, so that d₊ is at least as steep as −Pg.

    On a sphere or in hyperbolic space, a point's momentum also fades with the distance that the
    point moves. The retractions there flatten out, so a search does not notice that old directions
    have begun to throw the points of an embedding about.
    """

    def __init__(self, beta: float) -> None:
        self._beta = beta
        self._last: Tensor | None = None
        self._new_batch = False

    @property
    def has_memory(self) -> bool:
        return self._new_batch and self._last is not None

    def on_new_objective(self) -> None:
        self._new_batch = True

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        descent = super().propose(here, precondition)
        if not self._new_batch or self._last is None:
            return descent
        descent_slope, last_slope = read([(here.covector, descent), (here.covector, self._last)])
        extra = self._beta * last_slope / -descent_slope if last_slope > 0 > descent_slope else 0.0
        return (descent * (1 + extra)).add_(self._last, alpha=self._beta)

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        self._last, self._new_batch = _faded(move), False
        return True

    def reset(self) -> None:
        self._last = None

    def state(self) -> dict[str, Any]:
        return {"last": self._last, "new_batch": self._new_batch}

    def restore(self, state: dict[str, Any]) -> None:
        self._last, self._new_batch = state.get("last"), state.get("new_batch", False)


def _faded(move: Move) -> Tensor:
    space = move.end.space
    if not any(geometry.ndim == 1 for geometry in space.geometries):
        return move.direction
    vectors, covectors = map(space.split, (move.direction, move.end.lower(move.direction)))
    parts = []
    for geometry, v, lowered in zip(space.geometries, vectors, covectors, strict=True):
        if geometry.ndim == 1:
            distances = row_dot(move.step * v, move.step * lowered).abs_().sqrt_()
            v = v / (1 + distances / _HALVING_DISTANCE)
        parts.append(v)
    return space.join(parts)
