"""A nonmonotone search that starts from Barzilai and Borwein's step."""

import math

from typing_extensions import Unpack

from .. import arguments
from .backtracking import ShrinkingSearch
from .base import Limits
from .interpolation import within
from .line import Line


class Nonmonotone(ShrinkingSearch):
    """Barzilai-Borwein steps, accepted if φ(t) ≤ max(last `window` losses) + c1·t·φ′(0).

    With s the last step and y the change of the gradient, both carried to the current point, the
    first trial is ⟨s,s⟩/⟨s,y⟩ (`"direct"`), ⟨s,y⟩/⟨y,y⟩ (`"inverse"`), or each in turn
    (`"alternating"`). Along a quasi-Newton direction it stays 1, and only that trial may raise the
    loss. With `RiemannianGD` this is the method of Iannazzo and Porcelli (IMA J. Numer. Anal. 38,
    2018). See `GuardedSearch` for the remaining arguments.

    Args:
        bounds: The least and the greatest Barzilai-Borwein step. If ⟨s,y⟩ ≤ 0 the greatest is
            taken, or, if that is infinite, the optimizer's proposal.
        initial_step: Serves until there is a secant.
    """

    def __init__(
        self,
        strategy: str = "direct",
        window: int = 10,
        c1: float = 1e-4,
        contraction: float | None = 0.5,
        bounds: tuple[float, float] = (0.0, math.inf),
        **limits: Unpack[Limits],
    ) -> None:
        strategies = ("direct", "inverse", "alternating")
        self.strategy = arguments.choice("strategy", strategy, strategies)
        self.window = arguments.count("window", window)
        self.c1 = arguments.number("c1", c1, high=1)
        least = arguments.number("bounds[0]", bounds[0], ends="[)")
        self.bounds = least, arguments.number("bounds[1]", bounds[1], least, ends="(]")
        super().__init__(contraction, **limits)

    def choose_first_trial(self, line: Line) -> float:
        if line.quasi_newton:
            return line.first_trial("unit")
        step = line.memory.pop("barzilai_borwein", math.inf)
        return line.first_trial(step) if step < math.inf else super().choose_first_trial(line)

    def search_from(self, line: Line, step: float) -> float:
        losses = line.memory.get("losses", [])
        if losses[-1:] != [line.value(0)]:  # another batch's losses say nothing about this one
            losses = [line.value(0)]
        slack, first = max(losses) - line.value(0), step

        def is_acceptable(line: Line, t: float) -> bool:
            # If a quasi-Newton step has to be cut, its model is poor, and a rise would worsen it.
            allowed = slack if t == first or not line.quasi_newton else 0.0
            return line.change(t) <= allowed + self.c1 * t * line.slope(0)

        step = self.backtrack(line, first, is_acceptable)
        line.memory["losses"] = [*losses, line.value(step)][-self.window :]
        if step and (pair := line.context.curvature_pair) and not line.quasi_newton:
            line.memory["barzilai_borwein"] = self._next_step(line.iteration, *pair(step))
        return step

    def _next_step(self, iteration: int, ss: float, sy: float, yy: float) -> float:
        if not (sy > 0 and yy > 0):
            return self.bounds[1]
        direct = iteration % 2 == 0 if self.strategy == "alternating" else self.strategy == "direct"
        return within(ss / sy if direct else sy / yy, *self.bounds)
