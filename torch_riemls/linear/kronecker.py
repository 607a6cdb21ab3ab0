"""A Kronecker product L ⊗ R that approximates the second moment of a random matrix G.

Each factor is a running mean of G's Gram matrix, with the other side whitened:

    L = mean(G·R⁻¹·Gᴴ)/n,    R = mean(Gᴴ·L⁻¹·G)/m,    for G of the shape m×n.

These are the conditions for the most likely matrix normal distribution (Dutilleul, J. Stat. Comput.
Simul. 64, 1999), and KL-Shampoo's update (Lin et al., arXiv:2509.03378).

A factor is held in its own estimated eigenbasis Q, as QᴴLQ. That is nearly diagonal, and its
diagonal stands for the eigenvalues. So whitening needs no inverse, and `eigh` is needed only now
and then, to correct Q. All tensors may have leading axes, over which the matrices are independent.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.linalg import eigh

# This share of the mean eigenvalue is added to each, before any is inverted.
DAMPING = 1e-3


@dataclass
class Factor:
    """One side. It acts on the rows of a matrix; for the columns, pass the transpose.

    Attributes:
        moment: QᴴLQ; or for a side that stays diagonal, L's diagonal as one column.
        basis: Q, or `None` for a side that stays diagonal.
    """

    moment: Tensor
    basis: Tensor | None

    @classmethod
    def zeros(cls, like: Tensor, longest: int) -> "Factor":
        """For the rows of matrices like this. More rows than `longest` stay diagonal."""
        *batch, rows, _ = like.shape
        if not 1 < rows <= longest:
            return cls(like.real.new_zeros(*batch, rows, 1), None)
        basis = torch.eye(rows, dtype=like.dtype, device=like.device).repeat(*batch, 1, 1)
        return cls(torch.zeros_like(basis), basis)

    def into_basis(self, matrix: Tensor) -> Tensor:
        return matrix if self.basis is None else self.basis.mH @ matrix

    def eigenvalues(self, damping: float = DAMPING) -> Tensor:
        """As one column, damped, and divided by their mean. All are equal before any sample."""
        values = self.moment
        if self.basis is not None:
            values = values.diagonal(0, -2, -1).real.unsqueeze(-1)
        mean = values.mean(-2, keepdim=True).clamp_min_(torch.finfo(values.dtype).tiny)
        values = (values / mean).clamp_min_(0).add_(damping)
        return values.div_(values.mean(-2, keepdim=True))

    def with_eigenvalues(self, values: Tensor) -> Tensor:
        """Q·diag(values)·Qᴴ, for a column of values; for a diagonal side, just that column."""
        return values if self.basis is None else (self.basis * values.mT) @ self.basis.mH

    def add_sample(self, whitened: Tensor, weight: float) -> None:
        """In place. The sample is in this side's basis, and its other side is whitened."""
        if self.basis is None:
            gram = torch.linalg.vector_norm(whitened, dim=-1, keepdim=True).square_()
        else:
            gram = whitened @ whitened.mH
        self.moment.mul_(1 - weight).add_(gram, alpha=weight / whitened.shape[-1])

    def refresh(self) -> Tensor | None:
        """Correct the basis in place, and return the U with new basis = old basis·U.

        A matrix for which `eigh` fails keeps its basis. `None` means that nothing has changed.
        """
        if self.basis is None:
            return None
        # A floor keeps subnormal numbers, on which `eigh` is slow and can fail, out of the matrix.
        size = self.moment.abs().amax((-2, -1), keepdim=True)
        scaled = (self.moment / size).nan_to_num_(0.0, 0.0, 0.0)
        try:
            values, turn = eigh(
                scaled.masked_fill_(scaled.abs() < torch.finfo(size.dtype).eps ** 2, 0)
            )
        except torch.linalg.LinAlgError:
            return None
        diagonal = torch.diag_embed(values * size.squeeze(-1)).to(turn.dtype)
        is_sound = (turn.sum((-2, -1), True) + diagonal.sum((-2, -1), True)).isfinite() & (size > 0)
        turn = turn.where(is_sound, torch.eye(turn.shape[-1], dtype=turn.dtype, device=turn.device))
        self.moment.copy_(diagonal.where(is_sound, self.moment.nan_to_num(0.0, 0.0, 0.0)))
        self.basis.copy_(self.basis @ turn)
        return turn


@dataclass
class KroneckerFactors:
    """Both sides, each up to a positive number. `right` is the factor of the transpose's rows."""

    left: Factor
    right: Factor

    @classmethod
    def zeros(cls, like: Tensor, longest: int) -> "KroneckerFactors":
        return cls(Factor.zeros(like, longest), Factor.zeros(like.mT, longest))

    def into_basis(self, matrix: Tensor) -> Tensor:
        return self.left.into_basis(self.right.into_basis(matrix.mT).mT).contiguous()

    def add_samples(self, rotated: Tensor, weight: float) -> None:
        """Give samples in the basis, stacked on a first axis, this weight in the running means."""
        left, right = self.left.eigenvalues(), self.right.eigenvalues()
        self.left.add_sample(_side_by_side(rotated * right.rsqrt_().mT), weight)
        self.right.add_sample(_side_by_side((rotated * left.rsqrt_()).mT), weight)


def _side_by_side(matrices: Tensor) -> Tensor:
    return matrices.movedim(0, -2).flatten(-2)
