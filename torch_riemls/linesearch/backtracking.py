"""Searches that shorten their first trial until it is acceptable."""

import math

from .. import arguments
from . import first_step
from .base import GuardedSearch
from .conditions import SufficientDecrease, Test, decreases
from .interpolation import cubic, quadratic, within
from .line import InitialStep, Line

_WIDEST_RANGE = 1e-18  # the default budget lets the first trial shrink by this factor
# An interpolated step stays between these shares of the rejected one, so that the search neither
# collapses nor crawls (Dennis and Schnabel, 1983, section 6.3).
_SAFEGUARDS = 0.1, 0.5


class _Shrinking(GuardedSearch):
    def __init__(
        self,
        contraction: float | None,
        initial_step: "InitialStep | None",
        min_step: float,
        max_step: float,
        max_evaluations: int | None,
    ) -> None:
        if contraction is not None:
            contraction = arguments.number("contraction", contraction, high=1)
        self.contraction = contraction
        if max_evaluations is None:
            max_evaluations = math.ceil(math.log(_WIDEST_RANGE, contraction or 0.5))
        super().__init__(initial_step, min_step, max_step, max_evaluations)

    def _shrink(self, line: Line, step: float, acceptable: Test) -> float:
        while step > 0 and not (line.value(step) < math.inf and acceptable(line, step)):
            step = step * self.contraction if self.contraction else _interpolate(line, step)
        return step


def _interpolate(line: Line, step: float) -> float:
    start, end = line.sample(0), line.sample(step)
    minimizer = cubic(start, end)
    if not 0 < minimizer < step:
        minimizer = quadratic(start, end)
    return within(minimizer, *(share * step for share in _SAFEGUARDS))


class Backtracking(_Shrinking):
    """The longest of the steps initial_step·contraction^k that meets `condition`.

    Shortening a step cannot mend a failed `Curvature` condition, so with one this search may
    give up where `Wolfe` would succeed. See `GuardedSearch` for the remaining arguments.

    Args:
        condition: A callable `(line, step) -> bool`; by default `SufficientDecrease()`.
    """

    def __init__(
        self,
        condition: Test | None = None,
        initial_step: "InitialStep | None" = None,
        contraction: float = 0.5,
        *,
        min_step: float = 0.0,
        max_step: float = math.inf,
        max_evaluations: int | None = None,
    ) -> None:
        condition = SufficientDecrease() if condition is None else condition
        self.condition = arguments.function("condition", condition, "(line, step) -> bool")
        super().__init__(contraction, initial_step, min_step, max_step, max_evaluations)

    def search_from(self, line: Line, step: float) -> float:
        return self._shrink(line, step, self.condition)


class Armijo(_Shrinking):
    """Backtrack until φ(t) ≤ φ(0) + c1·t·φ′(0) (Armijo, 1966).

    Along a gradient it starts just short of the last line's estimated minimizer, so that its
    steps follow the problem's scale both down and up. See `GuardedSearch` for the remaining
    arguments.

    Args:
        contraction: The factor by which a rejected step shrinks. `None` interpolates a cubic
            instead, and keeps between a tenth and a half of the rejected step.
    """

    def __init__(
        self,
        c1: float = 1e-4,
        contraction: float | None = None,
        *,
        initial_step: "InitialStep | None" = None,
        min_step: float = 0.0,
        max_step: float = math.inf,
        max_evaluations: int | None = None,
    ) -> None:
        self.c1 = arguments.number("c1", c1, high=1)
        super().__init__(contraction, initial_step, min_step, max_step, max_evaluations)

    def search_from(self, line: Line, step: float) -> float:
        return self._shrink(line, step, lambda line, step: decreases(line, step, self.c1))


class StochasticArmijo(Armijo):
    """Armijo's condition on each mini-batch, from a first trial that grows ever more slowly.

    After Vaswani et al., "Painless stochastic gradient" (NeurIPS 2019): on a new batch the first
    trial is the last accepted step, a little enlarged. The step therefore follows the batches of
    highest curvature. While the batch stays the same this is `Armijo`. See `GuardedSearch` for
    the remaining arguments.

    Args:
        growth: The factor of that enlargement. By default 1 + 2/k in iteration k: as it fades, the
            step settles lower, and the noise with it.
        momentum: The share of its last direction that `RiemannianGD` adds on a new batch. With 0
            and a constant `growth` this is the paper's method.
    """

    def __init__(
        self,
        c1: float = 0.3,
        contraction: float | None = 0.8,
        growth: float | None = None,
        momentum: float = 0.95,
        *,
        initial_step: "InitialStep | None" = None,
        min_step: float = 0.0,
        max_step: float = math.inf,
        max_evaluations: int | None = None,
    ) -> None:
        self.growth = None if growth is None else arguments.number("growth", growth, 1, ends="[)")
        self.momentum = arguments.number("momentum", momentum, high=1, ends="[)")
        super().__init__(
            c1,
            contraction,
            initial_step=initial_step,
            min_step=min_step,
            max_step=max_step,
            max_evaluations=max_evaluations,
        )

    def choose_first_trial(self, line: Line) -> float:
        same_batch = line.memory.get("loss") == line.value(0)
        if line.quasi_newton or same_batch or not first_step.has_previous(line.memory):
            return super().choose_first_trial(line)
        return (self.growth or 1 + 2 / (line.iteration + 1)) * line.first_trial("previous")

    def search_from(self, line: Line, step: float) -> float:
        step = super().search_from(line, step)
        line.memory["loss"] = line.value(step)
        return step


class Nonmonotone(_Shrinking):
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
        *,
        initial_step: "InitialStep | None" = None,
        min_step: float = 0.0,
        max_step: float = math.inf,
        max_evaluations: int | None = None,
    ) -> None:
        strategies = ("direct", "inverse", "alternating")
        self.strategy = arguments.choice("strategy", strategy, strategies)
        self.window = arguments.count("window", window)
        self.c1 = arguments.number("c1", c1, high=1)
        least = arguments.number("bounds[0]", bounds[0], ends="[)")
        self.bounds = least, arguments.number("bounds[1]", bounds[1], least, ends="(]")
        super().__init__(contraction, initial_step, min_step, max_step, max_evaluations)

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

        def acceptable(line: Line, t: float) -> bool:
            # A quasi-Newton step that must be cut is unsound; a rise would feed it worse pairs.
            allowed = slack if t == first or not line.quasi_newton else 0.0
            return line.change(t) <= allowed + self.c1 * t * line.slope(0)

        step = self._shrink(line, first, acceptable)
        line.memory["losses"] = [*losses, line.value(step)][-self.window :]
        if step and (pair := line.context.curvature_pair) and not line.quasi_newton:
            line.memory["barzilai_borwein"] = self._next_step(line.iteration, *pair(step))
        return step

    def _next_step(self, iteration: int, ss: float, sy: float, yy: float) -> float:
        if not (sy > 0 and yy > 0):
            return self.bounds[1]
        direct = iteration % 2 == 0 if self.strategy == "alternating" else self.strategy == "direct"
        return within(ss / sy if direct else sy / yy, *self.bounds)
