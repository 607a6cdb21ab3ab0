"""The curvature pairs of L-BFGS, in a ring buffer."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.base import cast, identity_like
from ..geometry.layout import Layout

_CACHED_BYTES = 2**21  # what a CPU still holds in its cache after reading it


def is_tame(size: float) -> bool:
    """Whether products of two such numbers are well within float32's range."""
    return 1e-10 < abs(size) < 1e10


class Scaled(NamedTuple):
    """factor·vector. The factor stays on the host, so that no scale of the loss can overflow."""

    factor: float
    vector: Tensor

    @classmethod
    def of(cls, v: Tensor, norm: float, dtype: torch.dtype) -> "Scaled":
        if is_tame(norm):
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


class History:
    """S, Y, and the two small matrices of the compact form, all in the ring's order.

    R is the upper triangle of SᵀY, oldest pair first. Dropping the oldest pair drops its row of
    R⁻¹, and a new pair adds a column. Pairs are stored with unit length, and D carries the ratio
    of their lengths. R⁻¹ and D are in float64.

    Args:
        padded: Let the attributes grow by eight rows at a time. The spare ones are zero and have no
            effect; on a small problem they cost less than new views in each iteration.

    Attributes:
        s: Sᵀ, with a row for each pair; `s_columns` is S. Likewise `y` and `y_columns`.
        inverse: R⁻¹; `inverse_transposed` is R⁻ᵀ.
        diagonal: D, which holds ⟨s,y⟩/⟨y,y⟩ for each pair.
    """

    def __init__(self, layout: Layout, capacity: int, dtype: torch.dtype, padded: bool) -> None:
        self.dtype = dtype
        self._capacity = capacity
        self._is_large = layout.is_large
        self._growth = 8 if padded else 1
        self._pairs = torch.empty(2, capacity, layout.size, dtype=dtype, device=layout.device)
        self._inverse = self._pairs.new_zeros(capacity, capacity, dtype=torch.float64)
        self._diagonal = self._pairs.new_zeros(capacity, dtype=torch.float64)
        self.clear()

    def clear(self) -> None:
        self._restart(0)

    def _restart(self, count: int) -> None:
        """Begin with `count` pairs, which the caller fills in with their R⁻¹ and D."""
        self._inverse.zero_()
        self.count, self._next = count, count % self._capacity
        self._view_rows()

    def _view_rows(self) -> None:
        self.rows = rows = min(math.ceil(self.count / self._growth) * self._growth, self._capacity)
        self._pairs[:, self.count : rows].zero_()
        self.s, self.y = self._pairs[:, :rows]
        self.inverse, self.diagonal = self._inverse[:rows, :rows], self._diagonal[:rows]
        self.s_columns, self.y_columns, self.inverse_transposed = self.s.T, self.y.T, self.inverse.T
        self._identity = identity_like(self.inverse)

    def sweep(self, g: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        """r = g − Ya and Yᵀr. A large Y is taken in slabs, so that it leaves memory only once."""
        slabs = self.y.nbytes // _CACHED_BYTES
        if slabs <= 4 or not g.is_cpu:
            r = torch.addmv(g, self.y_columns, a, alpha=-1)
            return r, torch.mv(self.y, r)
        r, along_y = torch.empty_like(g), torch.zeros_like(a)
        for y, part, out in zip(*(each.chunk(slabs, -1) for each in (self.y, g, r)), strict=True):
            along_y.addmv_(y, torch.addmv(part, y.T, a, alpha=-1, out=out))
        return r, along_y

    def store(self, s: Scaled, y: Scaled) -> None:
        """Put two unit vectors in place of the oldest pair. `link` must follow."""
        slot = self._next
        self._next = (slot + 1) % self._capacity
        if slot < self.count:
            self.inverse[slot].zero_()
        else:
            self.count += 1
        if self.count > self.rows:
            self._view_rows()
        torch.mul(s.vector, s.factor, out=self.s[slot])
        torch.mul(y.vector, y.factor, out=self.y[slot])

    def link(self, column: Scaled, cosine: float, ratio: float) -> None:
        """Extend R by the column Sᵀy, whose own entry is `cosine`, and D by `ratio`."""
        slot, corner = self._slot(1), 1 / cosine
        unit, weight = self._identity[slot], -corner * column.factor
        self.inverse[:, slot] = torch.addmv(
            unit, self.inverse, column.vector, beta=corner, alpha=weight
        )
        self.diagonal[slot].fill_(ratio)

    def _slot(self, age: int) -> int:
        return (self._next - age) % self.count

    @property
    def newest_y(self) -> Tensor:
        return self.y[self._slot(1)]

    def newest(self, count: int) -> list[Tensor]:
        """The newest pairs, in batches (2, pairs, size). Small ones are copied into one batch."""
        slots = [self._slot(age + 1) for age in range(min(self.count, count))]
        batches = [self._pairs[:, slot : slot + 1] for slot in slots]
        return batches if self._is_large else [torch.cat(batches, 1)]

    def carry(
        self, transport: Callable[[Tensor], Tensor], lower: Callable[[Tensor], Tensor], eps: float
    ) -> None:
        """Move the pairs of an unpadded history. Their products change, so R is made afresh."""
        ratios = (self.diagonal * self.inverse.diagonal()).roll(-self._next)
        pairs = self._pairs[:, : self.count].roll(-self._next, 1)
        pairs = transport(pairs.flatten(0, 1)).unflatten(0, (2, self.count))
        products = (pairs[0] @ lower(pairs[1]).T).double()
        # A transport that is not isometric can turn a pair's curvature negative.
        kept = (products.diagonal() > eps).nonzero().squeeze(1)
        triangle = products[kept][:, kept].triu()
        self._restart(len(kept))
        self._pairs[:, : self.count] = pairs[:, kept]
        self.inverse.copy_(torch.linalg.solve_triangular(triangle, self._identity, upper=True))
        self.diagonal.copy_(ratios[kept] * triangle.diagonal())

    def _in_use(self) -> dict[str, Tensor]:
        n = self.count
        inverse, diagonal = self.inverse[:n, :n], self.diagonal[:n]
        return {"s": self.s[:n], "y": self.y[:n], "inverse": inverse, "diagonal": diagonal}

    def state(self) -> dict[str, Any]:
        return {**self._in_use(), "next": self._next}

    def restore(self, state: dict[str, Any]) -> None:
        self._restart(len(state["s"]))
        for name, buffer in self._in_use().items():
            buffer.copy_(state[name])
        self._next = state["next"]
