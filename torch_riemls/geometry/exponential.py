"""exp(t·w) − I for a batch of symmetric matrices w, as a function of t.

Without the I, a short step keeps its digits. A w that is not finite gives no error here.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import eigh

Product = Callable[[Tensor, Tensor], Tensor]

# The series is summed for matrices of at most this norm.
_SERIES_NORM = 0.5


class Exponential(NamedTuple):
    minus_identity: Callable[[float, float], Tensor]
    """Takes t, and a bound on the eigenvalues of t·w."""
    radius: Tensor
    """For each w, a bound on the size of its eigenvalues."""


def by_eigenvalues(w: Tensor) -> Exponential:
    """It takes few calls into torch, but `eigh` costs as much as 10 to 60 matrix products."""
    values, axes = eigh(w.nan_to_num(0.0, 0.0, 0.0))

    def minus_identity(t: float, bound: float) -> Tensor:
        return (axes * torch.expm1(values * t).unsqueeze(-2)) @ axes.mT

    return Exponential(minus_identity, values.abs().amax(-1))


def by_series(w: Tensor, product: Product) -> Exponential:
    """By scaling and squaring (Higham, Functions of Matrices, 2008, section 10.3).

    The radius is √‖w²‖, which for n×n matrices is at most n^¼ times too large.
    """
    size = w.abs().amax((-2, -1), keepdim=True).clamp_min_(torch.finfo(w.dtype).tiny)
    unit = w / size  # w's own square could leave the dtype's range
    square = product(unit, unit)

    def minus_identity(t: float, bound: float) -> Tensor:
        squarings = max(0, math.frexp(bound / _SERIES_NORM)[1])
        scale = size * (t * 0.5**squarings)
        total = _series(unit * scale, square * scale.square(), bound * 0.5**squarings, product)
        for _ in range(squarings):
            total = product(total, total).add_(total, alpha=2)
        return total

    radius = square.square().sum((-2, -1)).sqrt_().sqrt_().mul_(size[..., 0, 0])
    return Exponential(minus_identity, radius)


def _series(a: Tensor, square: Tensor, bound: float, product: Product) -> Tensor:
    """Σ aᵏ/k! from k = 1, until the terms are lost beside I. It is Horner's rule in a²."""
    degree = 2
    while bound ** (degree + 1) / math.factorial(degree + 1) > torch.finfo(a.dtype).eps:
        degree += 2
    total = (a / math.factorial(degree - 1)).add_(square, alpha=1 / math.factorial(degree))
    for k in range(degree - 2, 0, -2):
        total = product(square, total)
        total.add_(a, alpha=1 / math.factorial(k - 1)).add_(square, alpha=1 / math.factorial(k))
    return total
