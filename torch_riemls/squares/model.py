"""The linear model ‖r + Jv‖ of the residuals, and its minimum within a trust region ‖Dv‖ ≤ Δ."""

from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..linear.host import Array
from .face import Face

# A singular value below this many times eps of the largest is rounding.
RANK_MARGIN = 10


class Solution(NamedTuple):
    """Decreases are shares of the loss."""

    v: Array
    length: Array
    """‖Dv‖."""
    predicted: Array
    remaining: Array
    """The decrease without a trust region; `inf` if it is unknown."""


class Model(Protocol):
    """Of each member, at its accepted point.

    Attributes:
        gradient: Jᵀr, by the parameters' entries.
        norms: Those of J's columns, likewise.
    """

    gradient: Array
    norms: Array

    def update(self, which: Array, x: Tensor, values: Tensor, floor: Array | float) -> Array:
        """Move these members to the last evaluation. Returns those whose Jacobian is finite there.

        Args:
            values: Its residuals, with their graph.
            floor: For `Loss.weighted`.
        """

    def norms_on(self, face: Face) -> Array:
        """Those of J's columns in the face's coordinates."""

    def solve(
        self, face: Face, scale: Array, radius: Array, size: Array, offset: Tensor | None = None
    ) -> Solution:
        """Minimize ‖r + J(offset + v)‖ over the v in the face with ‖scale∘v‖ ≤ radius.

        Args:
            scale: An entry for which it is zero does not move.
            radius: Zero for a member that needs no step.
            size: √(2·loss).
            offset: A change of the parameters' entries.
        """

    def decrease(self, change: Tensor, size: Array) -> Array:
        """The share of the loss that this change of the parameters' entries is expected to gain."""


def reciprocal(scale: Array) -> Array:
    """Zero for zero."""
    return 1 / np.where(scale > 0, scale, np.inf)
