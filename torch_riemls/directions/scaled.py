"""Vectors with a factor that stays on the host, so that no scale of the loss can overflow."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.base import cast

# Products of two numbers within this factor of 1 are well within float32's range.
_MODERATE = 1e10


def is_moderate(size: float) -> bool:
    return 1 / _MODERATE < abs(size) < _MODERATE


class Scaled(NamedTuple):
    """factor·vector."""

    factor: float
    vector: Tensor

    @classmethod
    def of(cls, v: Tensor, norm: float, dtype: torch.dtype) -> "Scaled":
        if is_moderate(norm):
            return cls(1.0, cast(v, dtype))
        factor = 2.0 ** math.frexp(norm)[1]  # dividing by a power of two does not round
        return cls(factor, cast(v / factor, dtype))

    def times(self, number: float) -> "Scaled":
        return Scaled(self.factor * number, self.vector)

    def minus(self, other: "Scaled") -> "Scaled":
        if abs(self.factor) < abs(other.factor):
            return other.minus(self).times(-1)
        ratio = other.factor / self.factor
        return Scaled(self.factor, torch.sub(self.vector, other.vector, alpha=ratio))
