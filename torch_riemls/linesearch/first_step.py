"""Choices of a search's first trial (Nocedal and Wright, Numerical Optimization, section 3.5).

A rule takes the search's memory, which `Line.remember` fills, and the slope at 0. It returns the
step before `lr` scales it, or `None` while there is nothing to go by.
"""

import math
from collections.abc import Callable
from typing import Any

LineMemory = dict[str, Any]
Rule = Callable[[LineMemory, float], float | None]

# After a line that did not curve upward there is no minimizer to aim at, so the step just grows.
_GROWTH_WITHOUT_CURVATURE = 4.0
# A nearly straight line puts its minimizer too far away to be believed.
_MOST_GROWTH = 100.0
# Steps of exactly the minimizer's length lock steepest descent into its slowest zigzag.
_RELAXATION = 0.9


def previous(memory: LineMemory, slope: float) -> float | None:
    return memory.get("previous_step")


def interpolated(memory: LineMemory, slope: float) -> float | None:
    """The minimizer of the parabola that falls as far as the last line did."""
    decrease = memory.get("previous_decrease", 0.0)
    return 2 * decrease / -slope if decrease > 0 > slope else previous(memory, slope)


def secant(memory: LineMemory, slope: float) -> float | None:
    """Just short of where the last line's slope would have vanished, so that the step can grow."""
    if not has_previous(memory):
        return None
    step, minimizer = memory["previous_step"], memory["previous_minimizer"]
    if minimizer == math.inf:
        return _GROWTH_WITHOUT_CURVATURE * step
    return min(_RELAXATION * minimizer, _MOST_GROWTH * step)


def fixed(step: float) -> Rule:
    return lambda memory, slope: step


def natural(step: float) -> Rule:
    """This step, unless the last line curved downward. Nothing is learnt there, so steps grow."""
    return lambda memory, slope: (
        secant(memory, slope) if memory.get("previous_minimizer") == math.inf else step
    )


RULES = {"unit": fixed(1.0), "previous": previous, "interpolated": interpolated, "secant": secant}


def has_previous(memory: LineMemory) -> bool:
    return "previous_step" in memory


def forget(memory: LineMemory) -> None:
    for key in ("previous_step", "previous_decrease", "previous_minimizer"):
        memory.pop(key, None)
