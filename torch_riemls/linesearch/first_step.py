"""Choices of a search's first trial (Nocedal and Wright, Numerical Optimization, section 3.5).

A rule takes the search's memory and the slope at 0. It returns the step before `lr` scales it, or
`None` while there is nothing to go by.
"""

import math
from collections.abc import Callable
from typing import Any

from .cached import CachedFunction

LineMemory = dict[str, Any]
Rule = Callable[[LineMemory, float], float | None]

# After a line that did not curve upward there is no minimizer to aim at, so the step just grows.
_GROWTH_WITHOUT_CURVATURE = 4.0
# A nearly straight line puts its minimizer too far away to be believed.
_MOST_GROWTH = 100.0
# Steps of exactly the minimizer's length lock steepest descent into its slowest zigzag.
_RELAXATION = 0.9
_KEYS = ("previous_step", "previous_decrease", "previous_minimizer")


def _previous(memory: LineMemory, slope: float) -> float | None:
    return memory.get("previous_step")


def interpolated(memory: LineMemory, slope: float) -> float | None:
    """The minimizer of the parabola that falls as far as the last line did."""
    decrease = memory.get("previous_decrease", 0.0)
    return 2 * decrease / -slope if decrease > 0 > slope else _previous(memory, slope)


def secant(memory: LineMemory, slope: float) -> float | None:
    """Just short of where the last line's slope would have vanished, so that the step can grow."""
    previous = _previous(memory, slope)
    if previous is None:
        return None
    if not _saw_curvature(memory):
        return _GROWTH_WITHOUT_CURVATURE * previous
    return min(_RELAXATION * memory["previous_minimizer"], _MOST_GROWTH * previous)


def fixed(step: float) -> Rule:
    return lambda memory, slope: step


def natural(step: float) -> Rule:
    """This step, unless the last line curved downward. Nothing is learnt there, so steps grow."""
    return lambda memory, slope: step if _saw_curvature(memory) else secant(memory, slope)


RULES: dict[str, Rule] = {
    "unit": fixed(1.0),
    "previous": _previous,
    "interpolated": interpolated,
    "secant": secant,
}


def has_previous(memory: LineMemory) -> bool:
    return "previous_step" in memory


def _saw_curvature(memory: LineMemory) -> bool:
    """False if the last line did not curve upward."""
    return memory.get("previous_minimizer") != math.inf


def remember(memory: LineMemory, phi: CachedFunction, step: float, lr: float) -> None:
    """Record an accepted trial. `lr` is divided out, or it would compound from line to line."""
    if step == phi.remembered:  # a built-in search records its step before the loop does
        return
    phi.remembered, slope = step, phi.origin[1]
    rise = phi(step)[1] - slope
    minimizer = step * -slope / rise if rise > 0 > slope else math.inf
    memory.update(zip(_KEYS, (step / lr, -phi.change(step) / lr, minimizer), strict=True))


def forget(memory: LineMemory) -> None:
    for key in _KEYS:
        memory.pop(key, None)
