"""SOAP's basis: the eigenvectors of each matrix's Kronecker factors.

The moments are held in that basis (Vyas et al., "SOAP", ICLR 2025). When it turns by U, the first
moment turns with it, and the second is mixed by the squared entries of U, as the variances of
uncorrelated entries would be.

Eigenvalues that are all but zero, as most are after few gradients, leave their eigenvectors to
rounding. Those directions share one second moment, so that the step does not depend on them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kronecker import DAMPING, Factor, KroneckerFactors
from .holders import Holder, per_tensor
from .kinds import Kind
from .moments import Moments, interval, newest_weight

# The decay of the factors' running means, for each step.
_FACTOR_BETA = 0.95
# Steps between two refreshes of a basis, and between two samples of the factors.
_REFRESH_INTERVAL, _SAMPLE_INTERVAL = 8, 2
# The work on longer sides than this dominates a step, so it is done more seldom.
_CHEAP_SIDE = 128
# An eigenvalue below this share of the largest is not resolved in float32.
_RESOLUTION = 1e-5
# Rotating leaves rounding in entries that should be zero. This share of the usual entry serves
# as a second ε, so that they stay near zero.
_FLOOR = 1e-3
SIDES = "left", "right"


def matrix_shape(kind: Kind, shape: torch.Size, longest: int) -> tuple[int, ...] | None:
    """The parameter as a matrix, a column or a stack of matrices; `None` if it is not rotated.

    Entries with bounds have a basis of their own. A rotation would also mix the entries of a point
    whose geometry needs one second moment for all of them.
    """
    geometry = kind.move.geometry
    if not shape or geometry.has_boundary or not (geometry.tuned and kind.move.is_entrywise):
        return None
    is_stack = geometry.ndim == 2 and not (kind.folded and kind.folded.dim is None)
    matrices = tuple(shape) if is_stack else (shape[0], math.prod(shape[1:]))
    return matrices if any(1 < side <= longest for side in matrices[-2:]) else None


def fresh_state(like: Tensor, shape: tuple[int, ...], longest: int) -> dict[str, Tensor]:
    """`like` has the dtype and the device."""
    factors = KroneckerFactors.zeros(like.new_empty(()).expand(shape), longest)
    state = {}
    for side, factor in zip(SIDES, (factors.left, factors.right), strict=True):
        state[f"{side}_moment"] = factor.moment
        if factor.basis is not None:
            state[f"{side}_basis"] = factor.basis
            state[f"{side}_unresolved"] = torch.ones_like(factor.eigenvalues())
    return state


@dataclass
class _Side(Factor):
    """A factor that knows which of its eigenvectors are more than rounding.

    Attributes:
        unresolved: A column, with 1 for each eigenvector that the last refresh left to rounding.
    """

    unresolved: Tensor | None = None

    def pool(self, values: Tensor) -> Tensor:
        """In place: give the unresolved rows their mean."""
        if (mask := self.unresolved) is None:
            return values
        shares = mask / mask.sum(-2, keepdim=True).clamp_min_(1)
        return values.lerp_(shares.mT @ values, mask)

    def eigenvalues(self, damping: float = DAMPING) -> Tensor:
        return self.pool(super().eigenvalues(damping))

    def refresh_some(self, due: list[int], g: Tensor, m: Tensor, v: Tensor) -> None:
        """Those of the matrices with these indices. g and the moments turn in place."""
        if self.basis is None or self.unresolved is None or not due:
            return
        which = slice(None) if len(due) == len(g) else torch.tensor(due, device=g.device)
        basis = self.basis[which]
        part = Factor(self.moment[which], basis)
        if (turn := part.refresh()) is None:
            return
        self.moment[which], self.basis[which] = part.moment, basis
        values = part.eigenvalues(damping=torch.finfo(v.dtype).tiny)
        self.unresolved[which] = (values < _RESOLUTION * values.amax(-2, True)).to(v.dtype)
        g[which], m[which] = turn.mH @ g[which], turn.mH @ m[which]
        v[which] = turn.abs().square_().mT @ v[which]


class Rotation:
    """The bases of one holder. All its matrices lie along one leading axis here."""

    def __init__(self, holder: Holder, count: int) -> None:
        def side(name: str) -> _Side:
            keys = (f"{name}_{part}" for part in ("moment", "basis", "unresolved"))
            moment, *rest = (holder.entry(k).flatten(0, -3) for k in keys if k in holder.states[0])
            return _Side(moment, *rest) if rest else _Side(moment, None)

        self._left, self._right = map(side, SIDES)
        self._factors = KroneckerFactors(self._left, self._right)
        self._shape = (*self._left.moment.shape[:2], self._right.moment.shape[1])
        self._positions, self._count = holder.positions, count

    def into_basis(self, tensor: Tensor) -> Tensor:
        return self._factors.into_basis(tensor.reshape(self._shape)).view(tensor.shape)

    def out_of_basis(self, tensor: Tensor) -> Tensor:
        return self._factors.out_of_basis(tensor.reshape(self._shape)).view(tensor.shape)

    def learn(self, g: Tensor, moments: Moments) -> None:
        """Take in a rotated gradient. If a basis is refreshed, g and the moments turn in place."""
        g, m, v = (each.view(self._shape) for each in (g, moments.first, moments.second))
        is_dear = min(self._shape[1:]) > _CHEAP_SIDE
        steps = interval(self._count // 4, _SAMPLE_INTERVAL * (2 if is_dear else 1))
        if self._count % steps == 0:
            self._factors.add_sample(g, newest_weight(_FACTOR_BETA**steps, self._count // steps))
        self._left.refresh_some(self._due(g.shape[-2], 0), g, m, v)
        self._right.refresh_some(self._due(g.shape[-1], _REFRESH_INTERVAL // 2), g.mT, m.mT, v.mT)

    def pool(self, squares: Tensor) -> Tensor:
        """In place: make them independent of the unresolved eigenvectors."""
        self._right.pool(self._left.pool(squares.view(self._shape)).mT)
        return squares

    def magnitudes(self, tensor: Tensor) -> Tensor:
        """|tensor|, pooled."""
        return self.pool(tensor.abs().square_()).sqrt_()

    def floor(self, second_moment: Tensor) -> Tensor:
        """For each parameter, what is added to the second moment."""
        mean = second_moment.reshape(len(second_moment), -1).mean(1)
        return per_tensor(mean.mul_(_FLOOR**2), second_moment)

    def _due(self, side: int, offset: int) -> list[int]:
        """The matrices take turns, in an order that does not depend on how they are held."""
        slowness = math.ceil(side / _CHEAP_SIDE)
        # A young basis rests on few gradients, and is soon out of date.
        steps = interval(self._count // (1 if slowness > 1 else 2), slowness * _REFRESH_INTERVAL)
        each = self._shape[0] // len(self._positions)
        firsts = [(self._count + offset + _spread(at)) % steps for at in self._positions]
        return [
            member * each + index
            for member, first in enumerate(firsts)
            for index in range(first, each, steps)
        ]


def _spread(position: int) -> int:
    """Weights alternate with biases, so their positions alone would leave every other turn idle."""
    return position + position // _REFRESH_INTERVAL
