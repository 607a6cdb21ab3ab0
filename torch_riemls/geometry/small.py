"""Arithmetic on many small real matrices, entry by entry across the batch.

LAPACK and `bmm` take a microsecond or so for each matrix, however small. These functions make a
few passes over the whole batch instead, which for 3×3 matrices is about ten times as fast.
"""

import math

import torch
from torch import Tensor

_LONGEST_SIDE, _FEWEST_MATRICES = 4, 512
# The exponential's series is summed for matrices of at most this norm.
_SERIES_NORM = 0.25


def are_many_and_small(a: Tensor) -> bool:
    return a.shape[-1] <= _LONGEST_SIDE and a.shape[:-2].numel() >= _FEWEST_MATRICES


def batch_innermost(a: Tensor) -> Tensor:
    """The same tensor, stored so that the functions here run along the batch. They keep that."""
    return a.movedim((-2, -1), (0, 1)).contiguous().movedim((0, 1), (-2, -1))


def product(a: Tensor, b: Tensor) -> Tensor:
    columns, rows = a.split(1, -1), b.split(1, -2)
    total = torch.mul(columns[0], rows[0], out=torch.empty_like(a))
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total.addcmul_(column, row)
    return total


def expm1(a: Tensor, bound: float) -> Tensor:
    """exp(a) − I to rounding, by scaling and squaring. No matrix's norm may exceed the bound."""
    if not bound < math.inf:
        return torch.full_like(a, math.nan)
    squarings = max(0, math.frexp(bound / _SERIES_NORM)[1])
    a, bound = a * 0.5**squarings, bound * 0.5**squarings
    degree = 1
    while bound**degree / math.factorial(degree + 1) > torch.finfo(a.dtype).eps:
        degree += 1
    total = a / degree
    for k in range(degree - 1, 0, -1):  # Horner's rule
        total = product(a, total).add_(a).div_(k)
    for _ in range(squarings):
        total = product(total, total).add_(total, alpha=2)
    return total


def is_definite(a: Tensor) -> Tensor:
    """For each symmetric matrix, whether all pivots of its elimination are positive and finite."""
    pivots = [a[..., 0, 0]]
    while a.shape[-1] > 1:
        a = torch.addcmul(a[..., 1:, 1:], a[..., 1:, :1] / a[..., :1, :1], a[..., :1, 1:], value=-1)
        pivots.append(a[..., 0, 0])
    stacked = torch.stack(pivots)
    return (stacked.amin(0) > 0) & (stacked.amax(0) < math.inf)
