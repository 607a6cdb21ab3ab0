"""The curvature pairs of L-BFGS, in a ring buffer."""

import math
from collections.abc import Callable
from statistics import median
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry.base import cast, identity_like
from ..precision import LONGEST_SUM, has_inexact_sums
from ..space.blocks import Layout

Operator = Callable[[Tensor], Tensor]

# A CPU still holds this much in its cache after reading it. A matrix of several times that size is
# read in slices, so that two products with it cost one pass through memory.
_CACHED_BYTES, _FEWEST_SLICES = 2**21, 5
# On a small problem, spare rows of zeros cost less than new views in each iteration.
_ROWS_AT_A_TIME = 8
# A longer history is often meant as one without a limit, so it gets its memory as it fills.
_FIRST_ROOM = 128
# A short ring grows to its capacity if the median cosine between s and y is below this, which shows
# a condition number above 100. Then 100 pairs can save a classifier two thirds of its evaluations.
# A smooth field stays above it, and there they save a few percent and cost far more time.
_ILL_CONDITIONED = 0.2
# Products of two numbers within this factor of 1 are well within float32's range.
_MODERATE = 1e10


def _products(rows: Tensor, v: Tensor) -> Tensor:
    """Each row's dot product with v."""
    if v.numel() <= LONGEST_SUM or not has_inexact_sums(v):
        return rows.mv(v)
    pieces = map(torch.mv, rows.split(LONGEST_SUM, 1), v.split(LONGEST_SUM))
    return torch.stack(list(pieces)).sum(0)


class History:
    """S, Y, R⁻¹ and D of the compact form, all in the ring's order.

    Dropping the oldest pair drops its row of R⁻¹, and a new pair adds a column. Each s and y is
    stored with unit length, and D carries the ratio of their lengths. R⁻¹ and D have the problem's
    dtype, so that a float32 problem also runs on a device that lacks float64.

    Args:
        lengths: The length of the ring at first, and the capacity to which it may grow.
        compress: Hold a large problem's pairs in float32. That halves the memory traffic, which
            is most of an iteration's cost.
        is_transported: Whether the pairs change when the point moves. Then they are never
            compressed or padded.

    Attributes:
        count: The number of pairs. The matrices may have more rows, which are zero.
        r_inverse: R⁻¹; `r_inverse_t` is R⁻ᵀ.
        diagonal: D, which holds ⟨s,y⟩/⟨y,y⟩ for each pair.
        newest_cosine: cos(s, y) of the pair that was last added; `newest_ratio` is its entry of D.
    """

    def __init__(
        self, layout: Layout, lengths: tuple[int, int], compress: bool, is_transported: bool
    ) -> None:
        self.is_transported = is_transported
        is_compressed = compress and layout.is_large and not is_transported
        self.dtype = torch.float32 if is_compressed else layout.dtype
        self._first_length, self.capacity = lengths
        self._tiny = torch.finfo(layout.dtype).tiny
        self._is_large = layout.is_large
        self._growth = 1 if is_transported or layout.is_large else _ROWS_AT_A_TIME
        room = min(self.capacity, _FIRST_ROOM)
        self._pairs = torch.empty(2, room, layout.size, dtype=self.dtype, device=layout.device)
        self._r_inverse = self._pairs.new_zeros(room, room, dtype=layout.dtype)
        self._diagonal = self._pairs.new_zeros(room, dtype=layout.dtype)
        self._whole_identity = identity_like(self._r_inverse)
        self.clear()

    def clear(self) -> None:
        self._length = self._first_length
        self._restart(0)

    def _restart(self, count: int) -> None:
        """Begin with `count` pairs, which the caller fills in with their R⁻¹ and D."""
        self._r_inverse.zero_()
        self.count, self._next = count, count % self._length
        self._view_rows()

    def _view_rows(self) -> None:
        rows = min(math.ceil(self.count / self._growth) * self._growth, self._length)
        self._rows = rows
        if rows > len(self._diagonal):
            self._make_room(min(2 * rows, self.capacity))
        self._pairs[:, self.count : rows].zero_()
        self._st, self._yt = self._pairs[:, :rows]
        self.r_inverse, self.diagonal = self._r_inverse[:rows, :rows], self._diagonal[:rows]
        self._s, self._y, self.r_inverse_t = self._st.T, self._yt.T, self.r_inverse.T
        self._identity = self._whole_identity[:rows, :rows]

    def _make_room(self, rows: int) -> None:
        more = rows - len(self._diagonal)
        with torch.inference_mode(False):  # or no later step could update them in place
            self._pairs = pad(self._pairs, (0, 0, 0, more))
            self._diagonal = pad(self._diagonal, (0, more))
            self._r_inverse = pad(self._r_inverse, (0, more, 0, more))
            self._whole_identity = identity_like(self._r_inverse)

    # Products with S and Y.

    def compress(self, v: Tensor, norm: float) -> tuple[Tensor, float]:
        """v/c in the history's dtype, and a factor c that keeps its products within range."""
        if 1 / _MODERATE < norm < _MODERATE:
            return cast(v, self.dtype), 1.0
        factor = 2.0 ** math.frexp(norm)[1]  # dividing by a power of two does not round
        return cast(v / factor, self.dtype), factor

    def st_times(self, v: Tensor) -> Tensor:
        """Sᵀv."""
        return cast(_products(self._st, v), self.diagonal.dtype)

    def residual(
        self, g: Tensor, a: Tensor, m: Operator | None, lower: Operator | None
    ) -> tuple[Tensor, Tensor]:
        """r = M(g − Ya) and Yᵀr. `None` stands for the identity, as M or as the metric."""
        a, slices = cast(a, self.dtype), self._yt.nbytes // _CACHED_BYTES
        if m is None and lower is None and slices >= _FEWEST_SLICES and g.is_cpu:
            # Each slice of Y is used twice while it is in the cache.
            r, yt_r = torch.empty_like(g), torch.zeros_like(a)
            parts = (each.chunk(slices, -1) for each in (self._yt, g, r))
            for yt, part, out in zip(*parts, strict=True):
                yt_r.addmv_(yt, torch.addmv(part, yt.T, a, alpha=-1, out=out))
        else:
            r = torch.addmv(g, self._y, a, alpha=-1)
            r = m(r) if m else r
            yt_r = _products(self._yt, lower(r) if lower else r)
        return r, cast(yt_r, self.diagonal.dtype)

    def minus_s_times(self, r: Tensor, b: Tensor, factor: float, dtype: torch.dtype) -> Tensor:
        """factor·(r − Sb) in the given dtype. It overwrites r."""
        b = cast(b, self.dtype)
        if 1 / _MODERATE < abs(factor) < _MODERATE:
            return cast(r.addmv_(self._s, b, beta=factor, alpha=-factor), dtype)
        return cast(r.addmv_(self._s, b, alpha=-1), dtype).mul_(factor)

    # Adding and moving pairs.

    def can_hold(self, ratio: float) -> bool:
        """Whether this ⟨s,y⟩/⟨y,y⟩ and its reciprocal are within the range of D's dtype."""
        return self._tiny < ratio < 1 / self._tiny

    def store(self, s: Tensor, s_norm: float, y: Tensor, y_norm: float) -> None:
        """Normalize a pair into the place of the oldest. `extend_triangle` must follow."""
        if self._next == 0 and self.count == self._length < self.capacity:
            cosines = [1 / each for each in self.r_inverse.diagonal().tolist()]
            if median(cosines) < _ILL_CONDITIONED:
                self._length, self._next = self.capacity, self.count
        slot = self._next
        self._next = (slot + 1) % self._length
        if slot < self.count:
            self.r_inverse[slot].zero_()
        else:
            self.count += 1
        if self.count > self._rows:
            self._view_rows()
        for rows, v, norm in (self._st, s, s_norm), (self._yt, y, y_norm):
            v, factor = self.compress(v, norm)
            torch.mul(v, factor / norm, out=rows[slot])

    def extend_triangle(self, st_y: Tensor, cosine: float, ratio: float) -> None:
        """Extend R by the column Sᵀy, whose own entry is `cosine`, and D by `ratio`."""
        slot, corner = self._slot(1), 1 / cosine
        column = torch.addmv(self._identity[slot], self.r_inverse, st_y, beta=corner, alpha=-corner)
        self.r_inverse_t[slot].copy_(column)
        self.diagonal[slot].fill_(ratio)
        self.newest_cosine, self.newest_ratio = cosine, ratio

    def transport(self, transport: Operator, lower: Operator, eps: float) -> None:
        """Move all pairs to a new point. Their products change, so R is made afresh."""
        ratios = (self.diagonal * self.r_inverse.diagonal()).roll(-self._next)
        pairs = self._pairs[:, : self.count].roll(-self._next, 1)
        pairs = transport(pairs.flatten(0, 1)).unflatten(0, (2, self.count))
        products = cast(pairs[0] @ lower(pairs[1]).T, self.diagonal.dtype)
        # A transport that is not isometric can turn a pair's curvature negative.
        kept = (products.diagonal() > eps).nonzero().squeeze(1)
        triangle = products[kept][:, kept].triu()
        self._restart(len(kept))
        self._pairs[:, : self.count] = pairs[:, kept]
        self.r_inverse.copy_(torch.linalg.solve_triangular(triangle, self._identity, upper=True))
        self.diagonal.copy_(ratios[kept] * triangle.diagonal())

    # Reading pairs.

    def _slot(self, age: int) -> int:
        return (self._next - age) % self.count

    @property
    def newest_pair(self) -> tuple[Tensor, Tensor]:
        slot = self._slot(1)
        return self._st[slot], self._yt[slot]

    def newest(self, count: int) -> list[Tensor]:
        """The newest pairs, in batches (2, pairs, size). Small ones are copied into one batch."""
        slots = [self._slot(age + 1) for age in range(min(self.count, count))]
        batches = [self._pairs[:, slot : slot + 1] for slot in slots]
        return batches if self._is_large else [torch.cat(batches, 1)]

    def state(self) -> dict[str, Any]:
        n = self.count
        triangle = {"r_inverse": self.r_inverse[:n, :n], "diagonal": self.diagonal[:n]}
        ring = {"next": self._next, "length": self._length}
        return {"s": self._st[:n], "y": self._yt[:n], **triangle, **ring}

    def restore(self, state: dict[str, Any]) -> None:
        """A ring of another capacity is unrolled, and keeps the newest pairs that fit."""
        saved = len(state["s"])
        self._length = min(state["length"], self.capacity)
        order = list(range(saved))
        if saved != self._length:
            order = (order[state["next"] :] + order[: state["next"]])[-self._length :]
        self._restart(n := len(order))
        for slot, row in enumerate(order):  # one by one, so that no second history is made
            self._st[slot].copy_(state["s"][row])
            self._yt[slot].copy_(state["y"][row])
        self.r_inverse[:n, :n] = state["r_inverse"][order][:, order]
        self.diagonal[:n] = state["diagonal"][order]
        if saved == self._length:
            self._next = state["next"]
