"""The basis in which Adam runs, and which entries share a second moment."""

import torch
from torch import Tensor

from .stacks import stack, unstack
from .weight import State, Weight


class Preconditioner:
    """For one stack, in one step. This one is Adam's, and keeps the entries' own basis.

    Args:
        states: Those of the members, as their bucket shows them; likewise `weights`.

    Attributes:
        epsilon: Adam's ε, as a share of a gradient's usual entry.
    """

    epsilon = 1e-6

    def __init__(self, members: list[Weight], states: list[State], weights: list[Tensor]) -> None:
        self._members, self._states, self._weights = members, states, weights

    def into_basis(self, gradients: list[Tensor]) -> list[Tensor]:
        return gradients

    def out_of_basis(self, directions: list[Tensor]) -> list[Tensor]:
        return directions

    def learn(self, gradients: list[Tensor]) -> list[Tensor]:
        """Take in gradients that are in the basis. Returns their magnitudes for the second moment.

        Where the geometry is not entrywise, each point has one second moment, so that its
        coordinates do not matter (Bécigneul and Ganea, ICLR 2019). On a manifold the two parts of a
        complex entry share one, so that its phase does not matter.
        """
        kind, is_complex = self._members[0].kind, gradients[0].is_complex()
        if not kind.retraction.is_entrywise:
            g = kind.fold(stack(gradients))
            # Only the metric of an adapted geometry depends on the point.
            frame = g if kind.geometry.is_native else kind.frame(stack(self._weights))
            squares = kind.retraction.mean_squares(frame, g) / (1 + is_complex)
            return unstack(kind.unfold(squares.sqrt_().expand(g.shape)))
        if is_complex and not self._states[0]["exp_avg_sq"].is_complex():
            return list(torch._foreach_mul(torch._foreach_abs(gradients), 0.5**0.5))
        return gradients
