"""L-BFGS in compact form, over a ring buffer."""

import math
from typing import Any

import torch
from torch import Tensor

from ..geometry.pools import Pools
from ..geometry.space import Space
from ..iterate import Iterate, Move, Preconditioner
from . import balance
from .base import Direction, QuasiNewtonOptions, preconditioned

# From this size on, a history's cost is its memory traffic, which float32 halves.
_LARGE = 2**14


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
        dtype = (
            torch.float32 if compress and layout.size >= _LARGE and self._in_place else layout.dtype
        )
        self._pairs = torch.empty(2, size, layout.size, dtype=dtype, device=layout.device)
        self._whole_s, self._whole_y = self._pairs[0], self._pairs[1]
        self._unit = self._pairs.new_empty(layout.size)
        self._whole_inverse = self._pairs.new_zeros(size, size, dtype=torch.float64)
        self._whole_diagonal = self._pairs.new_zeros(size, dtype=torch.float64)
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
        self._next = self._seen = 0
        self._balance = self._pools and balance.Balance(self._pools)
        self._gamma = self._options.factor
        self._projected: tuple[Iterate, Tensor, Tensor] | None = None
        self._resize(0)

    def _resize(self, count: int) -> None:
        self._count = count
        self._s, self._y = self._whole_s[:count], self._whole_y[:count]
        self._inverse = self._whole_inverse[:count, :count]
        self._diagonal = self._whole_diagonal[:count]

    def _project(self, here: Iterate) -> tuple[Tensor, Tensor]:
        """The unit gradient, and its products with S."""
        if self._projected is None or self._projected[0] is not here:
            scale = 1 / (here.grad_norm or 1)
            unit = _scaled(here.gradient, scale, self._unit)
            covector = unit if here.space.tuned else here.covector * scale
            self._projected = here, unit, torch.mv(self._s, covector).double()
        return self._projected[1:]

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        if not self._count:
            return preconditioned(precondition, here.point, here.gradient) * -self._gamma
        unit, along_s = self._project(here)
        a = torch.mv(self._inverse, along_s)
        r = torch.addmv(unit, self._y.T, _like(a, unit), alpha=-1)
        if precondition is not None:
            r = precondition(here.point, r.to(here.gradient.dtype)).to(unit.dtype)
        elif self._balance:
            r = self._balance.apply(here.point, r)
        # r is H₀(g − Ya) without the factors γ and ‖g‖, which are applied last.
        along_y = torch.mv(self._y, here.lower(r)).double()
        b = torch.mv(self._inverse.T, along_y.addcmul_(self._diagonal, a, value=-1 / self._gamma))
        factor = -self._gamma * here.grad_norm
        if not _is_tame(factor):
            return r.addmv_(self._s.T, _like(b, r), alpha=-1).to(here.gradient.dtype).mul_(factor)
        return _like(r.addmv_(self._s.T, _like(b, r), beta=factor, alpha=-factor), here.gradient)

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        if not self._in_place and self._count:
            self._carry(move)
        if not self._options.accepts(move, move.products):
            return False
        ss, sy, yy = move.products
        s_norm, y_norm = math.sqrt(ss), math.sqrt(yy)
        before = self._project(move.start)[1] if self._in_place else None
        self._projected = None

        slot = self._next
        self._next = (slot + 1) % self._capacity
        if slot == self._count:
            self._resize(slot + 1)
        _scaled(move.stride, move.step / s_norm, self._s[slot])
        y = _scaled(move.y, 1 / y_norm, self._y[slot])
        if before is None:
            column = torch.mv(self._s, move.end.lower(y)).double()
        else:
            column = self._project(move.end)[1] * (move.end.grad_norm / move.locking / y_norm)
            column[: len(before)].sub_(before, alpha=move.start.grad_norm / y_norm)

        cosine = sy / s_norm / y_norm
        self._inverse[slot].zero_()
        new_column = torch.mv(self._inverse, column).div_(-cosine)
        new_column[slot].fill_(1 / cosine)
        self._inverse[:, slot].copy_(new_column)
        self._diagonal[slot].fill_(sy / yy)
        self._gamma = self._options.scale(move, precondition)
        if self._options.initial_scale == "auto" and precondition is None:
            self._gamma *= _boldness(self._count)
        self._seen += 1
        if self._balance and precondition is None:
            if balance.is_due(self._seen):
                ages = range(min(self._count, balance.PAIRS))
                recent = [self._pairs[:, (slot - age) % self._count] for age in ages]
                self._balance.refresh(move.end.point, recent)
            self._balance.normalize(move.end.point, y)
        return True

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
        self._resize(len(kept))
        self._next = len(kept) % self._capacity
        self._gamma = self._gamma if len(kept) else self._options.factor
        self._pairs[:, : len(kept)] = pairs[:, kept]
        identity = torch.eye(len(kept), dtype=torch.float64, device=pairs.device)
        self._inverse.copy_(torch.linalg.solve_triangular(triangle, identity, upper=True))
        self._diagonal.copy_(ratios[kept] * triangle.diagonal())

    def _buffers(self) -> dict[str, Tensor]:
        return {"s": self._s, "y": self._y, "inverse": self._inverse, "diagonal": self._diagonal}

    def state(self) -> dict[str, Any]:
        rest = {"next": self._next, "seen": self._seen, "gamma": self._gamma}
        return {**self._buffers(), **rest, "balance": self._balance and self._balance.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._resize(len(state["s"]))
        for name, buffer in self._buffers().items():
            buffer.copy_(state[name])
        self._next, self._seen, self._gamma = state["next"], state["seen"], state["gamma"]
        if self._balance and state["balance"] and state["s"].dtype == self._s.dtype:
            self._balance.restore(state["balance"])


def _like(v: Tensor, other: Tensor) -> Tensor:
    return v if v.dtype is other.dtype else v.to(other.dtype)


def _is_tame(factor: float) -> bool:
    """Whether a unit vector times this, or divided by it, is well within float32's range."""
    return 1e-20 < abs(factor) < 1e20


def _scaled(v: Tensor, factor: float, out: Tensor) -> Tensor:
    if v.dtype is not out.dtype and _is_tame(factor):
        return out.copy_(v).mul_(factor)  # spares a temporary in the wider dtype
    return torch.mul(v, factor, out=out)
