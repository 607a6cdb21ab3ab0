"""Minimizers of the polynomials through two samples of a line. Each is NaN if there is none."""

import math
from typing import NamedTuple

# An exponential can be up to 700 times as steep at its end as on average, before it overflows.
_POLE = 1e3


class Sample(NamedTuple):
    """t, φ(t) − φ(0) and φ′(t)."""

    step: float
    change: float
    slope: float


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan


def is_near_pole(a: Sample, b: Sample) -> bool:
    """Whether the slope at `b` is far steeper than the values explain, as near the pole of a log.

    No polynomial of low degree is like that, so one through such a sample says nothing.
    """
    width = abs(b.step - a.step)
    return width * abs(b.slope) > _POLE * (abs(b.change - a.change) + width * abs(a.slope))


def cubic(a: Sample, b: Sample) -> float:
    """From both values and both slopes (Nocedal and Wright, equation 3.59)."""
    width = b.step - a.step
    theta = a.slope + b.slope - 3 * _ratio(b.change - a.change, width)
    scale = max(abs(theta), abs(a.slope), abs(b.slope))  # keeps the squares in range
    if not 0 < scale < math.inf:
        return math.nan
    discriminant = (theta / scale) ** 2 - (a.slope / scale) * (b.slope / scale)
    if not discriminant > 0:
        return math.nan
    root = math.copysign(scale * math.sqrt(discriminant), width)
    return a.step + width * _ratio(root - a.slope + theta, 2 * root - a.slope + b.slope)


def quadratic(a: Sample, b: Sample) -> float:
    """From both values and the slope at `a`."""
    width = b.step - a.step
    return a.step + width / 2 * _ratio(a.slope, a.slope - _ratio(b.change - a.change, width))


def secant(a: Sample, b: Sample) -> float:
    """From both slopes: where the straight line through them vanishes."""
    return a.step + (b.step - a.step) * _ratio(a.slope, a.slope - b.slope)


def within(step: float, low: float, high: float) -> float:
    """`step`, clipped to the interval; its middle if the interpolation failed."""
    return (low + high) / 2 if math.isnan(step) else min(max(step, low), high)
