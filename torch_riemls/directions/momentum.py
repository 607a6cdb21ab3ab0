"""Steepest descent that averages over mini-batches."""

from typing import Any

from torch import Tensor

from ..space.iterate import Iterate, Move, Preconditioner, read
from .base import Direction


class Momentum(Direction):
    """d₊ = −Pg + β·T(d) on each new batch; while the batch stays the same, just −Pg.

    A search can only judge a direction that descends on its batch. If β·T(d) climbs, enough of
    −Pg is added to make up for it, so that d₊ is at least as steep as −Pg.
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
        self._last, self._new_batch = move.direction, False
        return True

    def reset(self) -> None:
        self._last = None

    def state(self) -> dict[str, Any]:
        return {"last": self._last, "new_batch": self._new_batch}

    def restore(self, state: dict[str, Any]) -> None:
        self._last, self._new_batch = state.get("last"), state.get("new_batch", False)
