"""The first curvature pairs of a full matrix, from which it can be built anew."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..space.basis import Basis
from ..space.iterate import Move, Preconditioner
from .initial.operator import AutomaticOperator, Products

# The matrix is rebuilt when it has seen this many pairs. Each count must be one at which the
# operator is fitted. Doubling keeps the extra updates few, and later fits change little.
_REBUILDS = 8, 16, 32


class EarlyPairs:
    """Lets a full matrix use L-BFGS's initial operator H₀.

    L-BFGS can change H₀ at any time, since it applies its pairs anew for every direction. A full
    matrix has its H₀ built in. So it keeps its first pairs, fits H₀ to them a few times, and each
    time repeats its updates from that H₀.

    Attributes:
        initial: H₀.
        pairs: The components of each s and y, stacked.
    """

    def __init__(self, initial: AutomaticOperator) -> None:
        self.initial = initial
        self.pairs: list[Tensor] = []

    @property
    def is_complete(self) -> bool:
        return len(self.pairs) >= _REBUILDS[-1]

    def add(
        self,
        move: Move,
        pair: Tensor,
        products: Products,
        basis: Basis,
        precondition: Preconditioner | None,
    ) -> bool:
        """Keep an accepted pair. Returns whether the matrix should now be rebuilt."""
        self.pairs.append(pair)
        self.initial.update(move, products, len(self.pairs), precondition)
        self.initial.refit(move.end, _AsVectors(self.pairs, basis))
        return len(self.pairs) in _REBUILDS

    def state(self) -> dict[str, Any]:
        return {"pairs": self.pairs, "initial": self.initial.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.pairs = state["pairs"]
        self.initial.restore(state["initial"])


class _AsVectors:
    """Pairs of components, as the unit tangent vectors that an initial operator is fitted to."""

    def __init__(self, pairs: list[Tensor], basis: Basis) -> None:
        self._pairs, self._basis = pairs, basis

    @property
    def newest_pair(self) -> tuple[Tensor, Tensor]:
        s, y = self._basis.vector(normalize(self._pairs[-1], dim=-1, eps=0))
        return s, y

    def newest(self, count: int) -> list[Tensor]:
        units = normalize(torch.stack(self._pairs[-count:], 1), dim=-1, eps=0)
        return [self._basis.vector(units.flatten(0, 1)).unflatten(0, units.shape[:2])]
