"""Nonlinear conjugate gradients."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..linesearch import first_step
from ..space.iterate import Iterate, Move, Preconditioner, read
from .base import Direction, preconditioned


class Products(NamedTuple):
    """With g the new gradient, z = Pg, d the last direction and y the gradient's change."""

    gz: float
    old_gz: float
    yz: float
    dy: float
    dg: float
    ypy: float


# Hager and Zhang, "A survey of nonlinear conjugate gradient methods" (2006), table 1 and section 8.
BETAS: dict[str, Callable[[Products], float]] = {
    "fletcher_reeves": lambda p: p.gz / p.old_gz,
    "polak_ribiere": lambda p: max(0.0, p.yz / p.old_gz),
    "hestenes_stiefel": lambda p: p.yz / p.dy,
    "dai_yuan": lambda p: p.gz / p.dy,
    "hager_zhang": lambda p: (p.yz - 2 * p.ypy * (p.dg / p.dy)) / p.dy,
}


class Conjugate(Direction):
    """d₊ = −Pg₊ + β·T(d), restarted by count or by Powell's test of orthogonality."""

    learns = True

    def __init__(self, beta: str, restart_every: int | None, restart_overlap: float | None) -> None:
        self._beta = BETAS[beta]
        self._restart_every = restart_every or math.inf
        self._restart_overlap = restart_overlap or math.inf
        self._momentum: Tensor | None = None
        self._age = 0
        self._descent: Tensor | None = None

    @property
    def has_memory(self) -> bool:
        return self._momentum is not None

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        self._descent = super().propose(here, precondition)
        return self._descent if self._momentum is None else self._descent + self._momentum

    def first_trial(self, natural_step: float | None) -> first_step.Rule:
        return first_step.interpolated

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        old_descent, self._descent = self._descent, None
        if old_descent is None:  # the move was not along a proposal
            self.reset()
            return True
        end, d, y = move.end, move.direction, move.y
        z, lowered = preconditioned(precondition, end.point, end.gradient), end.lower(y)
        py = preconditioned(precondition, end.point, y)
        g, old_g = end.covector, move.start.covector
        gz, descent, *others = read(
            [(g, z), (old_g, old_descent), (lowered, z), (lowered, d), (g, d), (lowered, py)]
        )
        products = Products(gz, -descent, *others)
        try:
            beta = self._beta(products)
        except ZeroDivisionError:
            beta = math.nan
        self._age += 1
        overlaps = abs(gz - products.yz) >= self._restart_overlap * gz
        if overlaps or self._age >= self._restart_every or not math.isfinite(beta):
            self.reset()
        else:
            self._momentum = d * beta
        return True

    def reset(self) -> None:
        self._momentum, self._age = None, 0

    def on_new_objective(self) -> None:
        self.reset()

    def state(self) -> dict[str, Any]:
        return {"momentum": self._momentum, "age": self._age}

    def restore(self, state: dict[str, Any]) -> None:
        self._momentum, self._age = state["momentum"], state["age"]
