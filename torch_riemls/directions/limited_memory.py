"""L-BFGS in compact form, over a ring buffer."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry.base import cast, identity_like
from ..geometry.pools import Pools
from ..geometry.space import Space
from ..iterate import Iterate, Move, Preconditioner
from . import balance
from .base import Direction, QuasiNewtonOptions, preconditioned


def default_history_size(size: int) -> int:
    """Long while the history fits in cache, where it is almost free; short beyond."""
    return max(10, min(100, 2**18 // size))


def _boldness(pairs: int) -> float:
    """A factor on γ. A long history holds the stiff directions, and leaves flat ones to H₀."""
    return min(max(1, (pairs - 10) / 10), 2)


class LimitedMemory(Direction):
    """−Hg for H = (I − SR⁻ᵀYᵀ)·H₀·(I − YR⁻¹Sᵀ) + SR⁻ᵀDR⁻¹Sᵀ.

    This is the compact form of Byrd, Nocedal and Schnabel (Math. Program. 63, 1994), factored.
    R is the upper triangle of SᵀY, oldest pair first, and D its diagonal. H₀ may be any operator,
    and a direction costs four matrix-vector products with no read by the host.

    R⁻¹ is kept in float64, in the ring's order. Dropping the oldest pair drops its row, and a new
    pair adds a column, got from Sᵀg at the two ends of the move. Pairs are stored with unit
    length, so no scale of the loss can overflow them; D carries the ratio of their lengths.
    """

    learns = True

    def __init__(
        self, space: Space, history_size: int | None, compress: bool, options: QuasiNewtonOptions
    ) -> None:
        layout = space.layout
        self._options = options
        self.locking, self.nondescent = options.locking, options.nondescent
        self._capacity = size = history_size or default_history_size(layout.size)
        self._in_place = space.tuned and not (options.reproject and not space.flat)
        self._is_large = layout.is_large
        dtype = torch.float32 if compress and self._is_large and self._in_place else layout.dtype
        self._pairs = torch.empty(2, size, layout.size, dtype=dtype, device=layout.device)
        self._whole_inverse = self._pairs.new_zeros(size, size, dtype=torch.float64)
        self._whole_diagonal = self._pairs.new_zeros(size, dtype=torch.float64)
        self._spare_rows = 7 if self._in_place and not self._is_large else 0
        pools = Pools(space) if options.initial_scale == "auto" and space.tuned else None
        self._pools = pools if pools and pools.are_useful else None
        self.reset()

    @property
    def has_memory(self) -> bool:
        return self._count > 0

    @property
    def is_scaled(self) -> bool:
        return self._count > 0

    def reset(self) -> None:
        self._whole_inverse.zero_()
        self._next = self._seen = self._count = 0
        self._balance = self._pools and balance.Balance(self._pools)
        self._is_unbalanced = False
        self._gamma = self._options.factor
        self._projected: tuple[Iterate, Tensor] | None = None
        self._unit: Tensor | None = None
        self._view_rows()

    def _view_rows(self) -> None:
        """View the pairs in use and the spare rows, which are zero and so have no effect.

        On a small problem, a few more rows cost less than new views in each iteration.
        """
        step = self._spare_rows + 1
        self._rows = rows = min(math.ceil(self._count / step) * step, self._capacity)
        self._s, self._y = self._pairs[:, :rows]
        self._pairs[:, self._count : rows].zero_()
        self._inverse, self._diagonal = (
            self._whole_inverse[:rows, :rows],
            self._whole_diagonal[:rows],
        )
        self._s_t, self._y_t, self._inverse_t = self._s.T, self._y.T, self._inverse.T
        self._identity = identity_like(self._inverse)

    def _project(self, here: Iterate) -> Tensor:
        """The unit gradient's products with S. The unit gradient is kept for `propose`."""
        if self._projected is None or self._projected[0] is not here:
            scale = 1 / (here.grad_norm or 1)
            self._unit = unit = _scaled(here.gradient, scale, self._pairs.dtype)
            covector = unit if here.space.tuned else here.covector * scale
            self._projected = here, torch.mv(self._s, covector).double()
        return self._projected[1]

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        if not self._count:
            return preconditioned(precondition, here.point, here.gradient) * -self._gamma
        if self._unit is None:  # the last proposal has used it up
            self._projected = None
        a = torch.mv(self._inverse, self._project(here))
        r, self._unit, narrow, wide = self._unit, None, self._pairs.dtype, here.gradient.dtype
        assert r is not None
        r.addmv_(self._y_t, cast(a, narrow), alpha=-1)
        if precondition is not None:
            r = cast(precondition(here.point, cast(r, wide)), narrow)
        elif self._balance:
            r = self._balance.apply(here.point, r)
        # r is H₀(g − Ya) without the factors γ and ‖g‖, which are applied last.
        along_y = torch.mv(self._y, here.lower(r)).double()
        b = torch.mv(self._inverse_t, along_y.addcmul_(self._diagonal, a, value=-1 / self._gamma))
        factor = -self._gamma * here.grad_norm
        if not _is_tame(factor):
            return cast(r.addmv_(self._s_t, cast(b, narrow), alpha=-1), wide).mul_(factor)
        return cast(r.addmv_(self._s_t, cast(b, narrow), beta=factor, alpha=-factor), wide)

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        if not self._in_place and self._count:
            self._carry(move)
        if not self._options.accepts(move, move.products):
            return False
        self._gamma = self._options.scale(move, precondition)
        self._append(move)
        if self._options.initial_scale == "auto" and precondition is None:
            self._gamma *= _boldness(self._count)
        self._seen += 1
        self._is_unbalanced = precondition is None
        return True

    def digest(self, here: Iterate) -> None:
        if self._balance and self._is_unbalanced:
            if balance.is_due(self._seen):
                self._balance.refresh(here.point, self._newest(balance.PAIRS))
            self._balance.normalize(here.point, self._y[(self._next - 1) % self._count])
            self._is_unbalanced = False

    def _append(self, move: Move) -> None:
        """Put the move's pair in place of the oldest."""
        ss, sy, yy = move.products
        s_norm, y_norm = math.sqrt(ss), math.sqrt(yy)
        before = self._project(move.start) if self._in_place else None
        self._projected = self._unit = None

        slot, rows = self._next, self._rows
        self._next = (slot + 1) % self._capacity
        if slot < self._count:
            self._inverse[slot].zero_()
        else:
            self._count += 1
        if self._count > rows:
            self._view_rows()
        _store(move.stride, move.step / s_norm, self._s[slot])
        y = _store(move.y, 1 / y_norm, self._y[slot])
        move.release()

        # R's new column Sᵀy is column·weight.
        if before is None or not move.end.grad_norm:
            column, weight = torch.mv(self._s, move.end.lower(y)).double(), 1.0
        else:
            if rows < self._rows:
                before = pad(before, (0, self._rows - rows))
            end_norm = move.end.grad_norm / move.locking
            column = torch.sub(
                self._project(move.end), before, alpha=move.start.grad_norm / end_norm
            )
            weight = end_norm / y_norm
        corner = s_norm * y_norm / sy
        self._inverse[:, slot] = torch.addmv(
            self._identity[slot], self._inverse, column, beta=corner, alpha=-corner * weight
        )
        self._diagonal[slot].fill_(sy / yy)

    def _newest(self, count: int) -> list[Tensor]:
        """The newest pairs, in batches (2, pairs, size). Small ones are copied into one batch."""
        ages = range(1, min(self._count, count) + 1)
        slots = [(self._next - age) % self._count for age in ages]
        batches = [self._pairs[:, slot : slot + 1] for slot in slots]
        return batches if self._is_large else [torch.cat(batches, 1)]

    def _carry(self, move: Move) -> None:
        """Move the history to the new point. Its products change, so R is made afresh."""
        end, count = move.end, self._count
        pairs = self._pairs[:, :count].roll(-self._next, 1).flatten(0, 1)
        ratios = (self._diagonal * self._inverse.diagonal()).roll(-self._next)
        if not end.space.tuned:
            pairs = move.carry(pairs)
        if self._options.reproject:
            pairs = end.space.project(end.point, pairs)
        pairs = pairs.unflatten(0, (2, count))
        products = (pairs[0] @ end.lower(pairs[1]).T).double()
        # A transport that is not isometric can turn a pair's curvature negative.
        kept = (products.diagonal() > end.space.eps).nonzero().squeeze(1)
        triangle = products[kept][:, kept].triu()
        self._whole_inverse.zero_()
        self._projected = None
        self._count = len(kept)
        self._view_rows()
        self._next = len(kept) % self._capacity
        self._gamma = self._gamma if len(kept) else self._options.factor
        self._pairs[:, : len(kept)] = pairs[:, kept]
        self._inverse.copy_(torch.linalg.solve_triangular(triangle, self._identity, upper=True))
        self._diagonal.copy_(ratios[kept] * triangle.diagonal())

    def _buffers(self) -> dict[str, Tensor]:
        n = self._count
        inverse, diagonal = self._inverse[:n, :n], self._diagonal[:n]
        return {"s": self._s[:n], "y": self._y[:n], "inverse": inverse, "diagonal": diagonal}

    def state(self) -> dict[str, Any]:
        rest = {"next": self._next, "seen": self._seen, "gamma": self._gamma}
        return {**self._buffers(), **rest, "balance": self._balance and self._balance.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._count = len(state["s"])
        self._view_rows()
        for name, buffer in self._buffers().items():
            buffer.copy_(state[name])
        self._next, self._seen, self._gamma = state["next"], state["seen"], state["gamma"]
        if self._balance and state["balance"] and state["s"].dtype == self._s.dtype:
            self._balance.restore(state["balance"])


def _is_tame(factor: float) -> bool:
    """Whether a unit vector times this, or divided by it, is well within float32's range."""
    return 1e-20 < abs(factor) < 1e20


def _scaled(v: Tensor, factor: float, dtype: torch.dtype) -> Tensor:
    return v * factor if v.dtype is dtype else _store(v, factor, torch.empty_like(v, dtype=dtype))


def _store(v: Tensor, factor: float, out: Tensor) -> Tensor:
    if v.dtype is not out.dtype and _is_tame(factor):
        return out.copy_(v).mul_(factor)  # spares a temporary in the wider dtype
    return torch.mul(v, factor, out=out)
