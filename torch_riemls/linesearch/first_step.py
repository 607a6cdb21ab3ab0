"""Choices of a search's first trial (Nocedal and Wright, Numerical Optimization, section 3.5).

A rule returns the step before `lr` scales it, or `None` while there is nothing to go by.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

from .. import _arguments

if TYPE_CHECKING:
    from .line import Line

Choice: TypeAlias = "float | str | Callable[[Line], float | None]"

_BLIND_GROWTH = 4.0  # after a line that did not curve upward
_MOST_GROWTH = 100.0
# Steps of exactly the minimizer's length lock steepest descent into its slowest zigzag.
_RELAXATION = 0.9
_KEYS = ("previous_step", "previous_decrease", "previous_minimizer")


def _interpolated(line: "Line") -> float | None:
    """The minimizer of the parabola that falls as far as the last line did."""
    decrease, slope = line.memory.get("previous_decrease", 0.0), line.slope(0)
    return 2 * decrease / -slope if decrease > 0 > slope else _previous(line)


def _previous(line: "Line") -> float | None:
    return line.memory.get("previous_step")


def _secant(line: "Line") -> float | None:
    """Just short of where the last line's slope would have vanished; so the step can grow."""
    previous = _previous(line)
    if previous is None:
        return None
    if not saw_curvature(line.memory):
        return _BLIND_GROWTH * previous
    return min(_RELAXATION * line.memory["previous_minimizer"], _MOST_GROWTH * previous)


def saw_curvature(memory: dict[str, Any]) -> bool:
    """False if the last line did not curve upward."""
    return memory.get("previous_minimizer") != math.inf


_RULES: dict[str, Callable[["Line"], float | None]] = {
    "unit": lambda line: 1.0,
    "previous": _previous,
    "interpolated": _interpolated,
    "secant": _secant,
}


def checked(choice: Any) -> "Choice | None":
    if choice is None or callable(choice):
        return choice
    if isinstance(choice, str):
        return _arguments.choice("initial_step", choice, _RULES)
    return _arguments.number("initial_step", choice)


def choose(choice: Choice, line: "Line") -> float | None:
    if isinstance(choice, str):
        return _RULES[choice](line)
    return choice(line) if callable(choice) else choice


def remember(line: "Line", step: float) -> None:
    """Record an accepted trial. `lr` is divided out, or it would compound from line to line."""
    slope = line.slope(0)
    rise = line.slope(step) - slope
    minimizer = step * -slope / rise if rise > 0 > slope else math.inf
    record = step / line.lr, -line.change(step) / line.lr, minimizer
    line.memory.update(zip(_KEYS, record, strict=True))


def forget(memory: dict[str, Any]) -> None:
    for key in _KEYS:
        memory.pop(key, None)
