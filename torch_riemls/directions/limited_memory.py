"""L-BFGS in compact form."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry.base import cast
from ..geometry.pools import Pools
from ..geometry.space import Space
from ..iterate import Iterate, Move, Preconditioner
from . import balance
from .base import Direction, QuasiNewtonOptions, preconditioned
from .history import History, Scaled, is_tame

_SETTLING_PAIRS = 12  # so far from a minimizer, a change of γ is news and not noise
_CANCELLING = 1e-2  # a y this much shorter than g is not left to a difference in float32


def default_history_size(size: int) -> int:
    """Long while the history fits in cache, where it is almost free; short beyond."""
    return max(10, min(100, 2**18 // size))


class _Projection(NamedTuple):
    gradient: Tensor
    narrow: Scaled
    """The gradient in the history's dtype."""
    along_s: Scaled
    """Sᵀg, with the same factor."""


class LimitedMemory(Direction):
    """−Hg for H = (I − SR⁻ᵀYᵀ)·H₀·(I − YR⁻¹Sᵀ) + SR⁻ᵀDR⁻¹Sᵀ.

    This is the compact form of Byrd, Nocedal and Schnabel (Math. Program. 63, 1994), factored;
    `History` explains R and D. H₀ may be any operator, and a direction costs four matrix-vector
    products with no read by the host. R's new column is the change of Sᵀg over the move.

    All vector work is done in the history's dtype: a large problem's cost is its memory traffic,
    which float32 halves.
    """

    learns = True

    def __init__(
        self, space: Space, history_size: int | None, compress: bool, options: QuasiNewtonOptions
    ) -> None:
        layout = space.layout
        self._options = options
        self.locking, self.nondescent = options.locking, options.nondescent
        self.calls_user_code = options.theta is not None
        self._stays_put = space.tuned and not (options.reproject and not space.flat)
        self._history = History(
            layout,
            history_size or default_history_size(layout.size),
            torch.float32 if compress and self._stays_put and layout.is_large else layout.dtype,
            padded=self._stays_put and not layout.is_large,
        )
        pools = Pools(space) if options.initial_scale == "auto" and space.tuned else None
        self._pools = pools if pools and pools.are_useful else None
        self._start_afresh()

    @property
    def has_memory(self) -> bool:
        return self._history.count > 0

    @property
    def is_scaled(self) -> bool:
        return self.has_memory

    def reset(self) -> None:
        self._history.clear()
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._seen = 0
        self._gamma = self._options.factor
        self._balance = self._pools and balance.Balance(self._pools)
        self._is_undigested = False
        self._projection: _Projection | None = None

    def _project(self, here: Iterate, narrow: Scaled | None = None) -> _Projection:
        if self._projection is None or self._projection.gradient is not here.gradient:
            factor, g = narrow = narrow or self._narrow(here.gradient, here.grad_norm)
            along_s = torch.mv(self._history.s, g if here.space.tuned else here.covector / factor)
            self._projection = _Projection(here.gradient, narrow, Scaled(factor, along_s.double()))
        return self._projection

    def _narrow(self, v: Tensor, norm: float) -> Scaled:
        return Scaled.of(v, norm, self._history.dtype)

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        history = self._history
        if not history.count:
            return preconditioned(precondition, here.point, here.gradient) * -self._gamma
        narrow, wide = history.dtype, here.gradient.dtype
        _, (factor, g), (_, along_s) = self._project(here)
        a = torch.mv(history.inverse, along_s)
        # r is H₀(g − Ya) without γ and the gradient's factor, which are applied last.
        if precondition is None and self._balance is None and here.space.tuned:
            r, along_y = history.sweep(g, cast(a, narrow))
        else:
            r = torch.addmv(g, history.y_columns, cast(a, narrow), alpha=-1)
            if precondition is not None:
                r = cast(precondition(here.point, cast(r, wide)), narrow)
            elif self._balance:
                r = self._balance.apply(here.point, r)
            along_y = torch.mv(history.y, here.lower(r))
        along_y = along_y.double().addcmul_(history.diagonal, a, value=-1 / self._gamma)
        b = cast(torch.mv(history.inverse_transposed, along_y), narrow)
        factor *= -self._gamma
        if is_tame(factor):
            return cast(r.addmv_(history.s_columns, b, beta=factor, alpha=-factor), wide)
        return cast(r.addmv_(history.s_columns, b, alpha=-1), wide).mul_(factor)

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        history, end = self._history, move.end
        if self._stays_put:
            before = self._project(move.start)
            old = before.narrow
        else:
            self._carry(move)
            old = self._narrow(move.old_gradient, move.start.grad_norm)
        new = self._narrow(end.gradient, end.grad_norm)
        s = self._narrow(move.stride, move.length).times(move.step)
        y = new.times(1 / move.locking).minus(old)
        ss, sy, yy = products = _products(end, s, y)
        is_compressed = history.dtype is not end.gradient.dtype
        if cancels := is_compressed and not math.sqrt(yy) > _CANCELLING * end.grad_norm:
            y = self._narrow(move.y, end.grad_norm)
            ss, sy, yy = products = _products(end, s, y)
        if not self._options.accepts(move, products):
            return False

        s_norm, y_norm, rows = math.sqrt(ss), math.sqrt(yy), history.rows
        history.store(s.times(1 / s_norm), y.times(1 / y_norm))
        self._projection = None
        if self._stays_put and not cancels:
            factor, along_s = before.along_s
            along_s = along_s if rows == history.rows else pad(along_s, (0, history.rows - rows))
            after = self._project(end, new).along_s.times(1 / move.locking)
            column = after.minus(Scaled(factor, along_s)).times(1 / y_norm)
        else:
            column = Scaled(1.0, torch.mv(history.s, end.lower(history.newest_y)).double())
        history.link(column, sy / s_norm / y_norm, sy / yy)

        self._seen += 1
        gamma = self._options.scale(sy, move.ypy(precondition) if precondition else yy)
        is_auto = self._options.initial_scale == "auto" and precondition is None
        self._gamma = self._adjusted(gamma) if is_auto else gamma
        self._is_undigested = is_auto
        return True

    def _adjusted(self, gamma: float) -> float:
        """γ under `initial_scale="auto"`."""
        # A long history holds the stiff directions, and leaves the flat ones to H₀.
        gamma *= min(max(1, (self._history.count - 10) / 10), 2)
        # A transport need not keep lengths, and then the last γ says little here.
        if self._balance or not self._stays_put or self._seen <= _SETTLING_PAIRS:
            return gamma
        # One pair's estimate swings to and fro, and BFGS is slow to mend a γ that is too small.
        return max(gamma, math.sqrt(gamma) * math.sqrt(self._gamma))

    def digest(self, here: Iterate) -> None:
        if self._balance and self._is_undigested:
            if balance.is_due(self._seen):
                self._balance.refresh(here.point, self._history.newest(balance.PAIRS))
            self._balance.normalize(here.point, self._history.newest_y)
            self._is_undigested = False

    def _carry(self, move: Move) -> None:
        def transport(vectors: Tensor) -> Tensor:
            vectors = vectors if end.space.tuned else move.carry(vectors)
            return end.space.project(end.point, vectors) if self._options.reproject else vectors

        end, self._projection = move.end, None
        if self._history.count:
            self._history.carry(transport, end.lower, end.space.eps)
        if not self._history.count:
            self._gamma = self._options.factor

    def state(self) -> dict[str, Any]:
        scales = {"gamma": self._gamma, "balance": self._balance and self._balance.state()}
        return {**self._history.state(), **scales, "seen": self._seen}

    def restore(self, state: dict[str, Any]) -> None:
        self._history.restore(state)
        self._seen, self._gamma = state["seen"], state["gamma"]
        if self._balance and state["balance"] and state["s"].dtype == self._history.dtype:
            self._balance.restore(state["balance"])


def _products(at: Iterate, s: Scaled, y: Scaled) -> tuple[float, float, float]:
    """⟨s,s⟩, ⟨s,y⟩ and ⟨y,y⟩."""
    (a, u), (b, v) = s, y
    uu, uv, vv = at.products(u, v)
    return a * a * uu, a * b * uv, b * b * vv
