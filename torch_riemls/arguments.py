"""Checks of constructor arguments. Each returns its value, or raises a `ValueError`."""

import difflib
import inspect
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from torch import Tensor


def plain(value: Any) -> Any:
    """The number in a tensor of one entry, such as a rate or a measured norm; else the value."""
    return value.item() if isinstance(value, Tensor) and value.numel() == 1 else value


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "()"
) -> float:
    """A real number in an interval, whose `ends` are written as in mathematics."""
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        if low < real < high or (real, ends[0]) == (low, "[") or (real, ends[1]) == (high, "]"):
            return real
    raise ValueError(
        f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}"
    )


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number. Floats such as 1e4 pass, as they do in `torch.optim`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")


def function(name: str, value: Any, signature: str) -> Any:
    if not callable(value):
        raise ValueError(f"{name} must be a function {signature}, not {value!r}")
    return value


def refuse_unknown(cls: type, given: Collection[str], shared: Collection[str]) -> None:
    """Raise Python's `TypeError`, but in the name of the class that the user has called."""
    for name in given:
        close = difflib.get_close_matches(name, [*inspect.signature(cls).parameters, *shared], n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise TypeError(f"{cls.__name__} got an unexpected keyword argument {name!r}.{hint}")


def is_built_in(thing: Any) -> bool:
    """Whether it is of this package, with no function of a user's among its settings."""
    is_ours = type(thing).__module__.startswith(f"{__package__}.")
    return is_ours and all(is_built_in(each) for each in vars(thing).values() if callable(each))


class PrintsAsCall:
    """Prints an object that holds only settings as the call that would make it."""

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"
