"""The basis in which Adam runs, and which entries share a second moment."""

import torch
from torch import Tensor

from .kinds import Kind
from .stacks import stack, unstack


class Preconditioner:
    """For one stack, in one step. This one is plain Adam's: it changes nothing.

    Attributes:
        epsilon: Adam's ε, as a share of a gradient's usual entry.
    """

    epsilon = 1e-6

    def learn(self, gradients: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """Returns the gradients in the basis, and the magnitudes that enter the second moment."""
        return gradients, gradients

    def into_basis(self, gradients: list[Tensor]) -> list[Tensor]:
        return gradients

    def out_of_basis(self, directions: list[Tensor]) -> list[Tensor]:
        return directions


class PerPoint(Preconditioner):
    """Each point of a manifold has one second moment, so that its coordinates do not matter.

    See Bécigneul and Ganea, "Riemannian adaptive optimization methods", ICLR 2019.
    """

    def __init__(self, kind: Kind, weights: list[Tensor]) -> None:
        self._kind, self._weights = kind, weights

    def learn(self, gradients: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        kind, g = self._kind, self._kind.fold(stack(gradients))
        # Only the metric of a geometry that is not tuned depends on the point.
        frame = g if kind.move.geometry.is_native else kind.frame(stack(self._weights))
        squares = kind.move.mean_squares(frame, g) / (1 + g.is_complex())
        return gradients, unstack(kind.unfold(squares.sqrt_().expand(g.shape)))


class PerComplexEntry(Preconditioner):
    """The two parts of an entry share a second moment, so that its phase does not matter."""

    def learn(self, gradients: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        return gradients, list(torch._foreach_mul(torch._foreach_abs(gradients), 0.5**0.5))
