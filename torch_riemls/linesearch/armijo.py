"""Armijo's search, and its variant for mini-batches."""

from typing_extensions import Unpack

from .. import arguments
from . import first_step
from .backtracking import ShrinkingSearch
from .base import Limits
from .conditions import decreases
from .line import Line


class Armijo(ShrinkingSearch):
    """Backtrack until φ(t) ≤ φ(0) + c1·t·φ′(0) (Armijo, 1966).

    Along a gradient it starts just short of the last line's estimated minimizer, so that its
    steps follow the problem's scale both down and up. See `GuardedSearch` for the remaining
    arguments.

    Args:
        contraction: The factor by which a rejected step shrinks. `None` interpolates a cubic
            instead, and keeps between a tenth and a half of the rejected step.
    """

    def __init__(
        self, c1: float = 1e-4, contraction: float | None = None, **limits: Unpack[Limits]
    ) -> None:
        self.c1 = arguments.number("c1", c1, high=1)
        super().__init__(contraction, **limits)

    def search_from(self, line: Line, step: float) -> float:
        return self.backtrack(line, step, lambda line, step: decreases(line, step, self.c1))


class StochasticArmijo(Armijo):
    """Armijo's condition on each mini-batch, from a first trial that grows ever more slowly.

    After Vaswani et al., "Painless stochastic gradient" (NeurIPS 2019): on a new batch the first
    trial is the last accepted step, a little enlarged. The step therefore follows the batches of
    highest curvature. While the batch stays the same this is `Armijo`. See `GuardedSearch` for
    the remaining arguments.

    Args:
        growth: The factor of that enlargement. By default 1 + 2/k in iteration k: as it fades, the
            step settles lower, and the noise with it.
        momentum: The fraction of its last direction that `RiemannianGD` adds on a new batch. With 0
            and a constant `growth` this is the paper's method.
    """

    def __init__(
        self,
        c1: float = 0.3,
        contraction: float | None = 0.8,
        growth: float | None = None,
        momentum: float = 0.95,
        **limits: Unpack[Limits],
    ) -> None:
        self.growth = None if growth is None else arguments.number("growth", growth, 1, ends="[)")
        self.momentum = arguments.number("momentum", momentum, high=1, ends="[)")
        super().__init__(c1, contraction, **limits)

    def choose_first_trial(self, line: Line) -> float:
        same_batch = line.memory.get("loss") == line.value(0)
        if line.quasi_newton or same_batch or not first_step.has_previous(line.memory):
            return super().choose_first_trial(line)
        return (self.growth or 1 + 2 / (line.iteration + 1)) * line.first_trial("previous")

    def search_from(self, line: Line, step: float) -> float:
        step = super().search_from(line, step)
        line.memory["loss"] = line.value(step)
        return step
