"""Arithmetic on many small real matrices, entry by entry across the batch.

LAPACK and `bmm` go through a batch one matrix at a time, however small. These functions make a few
passes over the whole batch instead, which is two to five times as fast.
"""

import math

import torch
from torch import Tensor

_LONGEST_SIDE, _FEWEST_MATRICES = 6, 256


def are_many_and_small(a: Tensor) -> bool:
    return a.shape[-1] <= _LONGEST_SIDE and a.shape[:-2].numel() >= _FEWEST_MATRICES


def batch_innermost(a: Tensor) -> Tensor:
    """The same tensor, stored so that the functions here run along the batch. They keep that."""
    return a.movedim((-2, -1), (0, 1)).contiguous().movedim((0, 1), (-2, -1))


def product(a: Tensor, b: Tensor) -> Tensor:
    columns, rows = a.unsqueeze(-1).unbind(-2), b.unsqueeze(-2).unbind(-3)
    total = torch.mul(columns[0], rows[0], out=torch.empty_like(a))
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total.addcmul_(column, row)
    return total


def is_definite(a: Tensor) -> Tensor:
    """For each symmetric matrix, whether all pivots of its elimination are positive and finite."""
    pivots = [a[..., 0, 0]]
    while a.shape[-1] > 1:
        a = torch.addcmul(a[..., 1:, 1:], a[..., 1:, :1] / a[..., :1, :1], a[..., :1, 1:], value=-1)
        pivots.append(a[..., 0, 0])
    stacked = torch.stack(pivots)
    return (stacked.amin(0) > 0) & (stacked.amax(0) < math.inf)
