"""L-BFGS in compact form."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from ..geometry.base import multiplier
from ..space.iterate import Iterate, Move, Preconditioner
from ..space.product import Space
from .base import Direction, QuasiNewtonOptions, preconditioned
from .history import History
from .history_size import Lengthening, default_history_size, first_length
from .initial.operator import make_initial_operator
from .scaled import Scaled

# If y is this much shorter than g, a difference of float32 gradients has lost too many digits.
_CANCELLATION = 1e-2
# Pairs are not transported on a sphere or a Stiefel manifold. After a move that turns the unit
# vectors by about this angle, the pairs so far belong to other tangent spaces. They give one more
# direction, which is still better than the gradient, and are then dropped.
_LONG_TURN = 0.6


class _Gradient(NamedTuple):
    """A gradient, and what is computed from it once and used twice."""

    original: Tensor
    g: Scaled
    """In the history's dtype."""
    st_g: Scaled
    """Sᵀg, with the same factor."""


class _Pair(NamedTuple):
    s: Scaled
    y: Scaled
    ss: float
    sy: float
    yy: float

    @classmethod
    def at(cls, here: Iterate, s: Scaled, y: Scaled) -> "_Pair":
        (a, u), (b, v) = s, y
        uu, uv, vv = here.products(u, v)
        return cls(s, y, a * a * uu, a * b * uv, b * b * vv)


class LBFGS(Direction):
    """−Hg for H = (I − SR⁻ᵀYᵀ)·H₀·(I − YR⁻¹Sᵀ) + SR⁻ᵀDR⁻¹Sᵀ.

    This is equation 2.6 of Byrd, Nocedal and Schnabel (Math. Program. 63, 1994), factored. The
    columns of S and Y are the pairs, R is the upper triangle of SᵀY, and D is its diagonal. So

        a = R⁻¹Sᵀg,    r = H₀(g − Ya),    b = R⁻ᵀ(Yᵀr − Da),    Hg = r − Sb,

    which costs four passes over the history and no read by the host.
    """

    learns = True

    def __init__(
        self, space: Space, options: QuasiNewtonOptions, history_size: int | None, compress: bool
    ) -> None:
        is_transported = not space.is_native or (options.reproject and not space.flat)
        initial = make_initial_operator(options.initial_scale, space, damped=not is_transported)
        capacity = history_size or default_history_size(space, is_transported, initial.numbers)
        history = History(space.layout, capacity, compress, is_transported)
        if history_size is None and not is_transported:
            history.length = history.first_length = first_length(space, capacity)
        self._history, self._initial, self._options = history, initial, options
        self.locking, self.nondescent = options.locking, options.nondescent
        self.calls_user_code = options.theta is not None
        self._last_gradient: _Gradient | None = None
        self._has_turned = False
        self._lengthening = Lengthening(history)

    @property
    def has_memory(self) -> bool:
        return self._history.count > 0

    @property
    def is_scaled(self) -> bool:
        return self.has_memory

    def reset(self) -> None:
        self._history.clear()
        self._initial.reset()
        self._lengthening = Lengthening(self._history)
        self._last_gradient, self._has_turned = None, False

    def jump(self) -> None:
        self._history.start_over()
        self.reset()

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        history, gamma = self._history, self._initial.gamma
        if not history.count:
            return preconditioned(precondition, here.point, here.gradient) * -gamma
        # γ and the gradient's factor can be huge or tiny, so they are applied last.
        _, (factor, g), (_, st_g) = self._gradient(here)
        h0 = self._initial.unscaled(here, precondition)
        a = history.r_inverse.mv(st_g)
        self._lengthening.see_direction(a, here.grad_norm / factor)
        r, yt_r = history.residual(g, a, h0, None if here.space.is_native else here.lower)
        yt_r.addcmul_(history.diagonal, a, value=multiplier(-1 / gamma, a))
        b = history.r_inverse_t.mv(yt_r)
        return history.minus_s_times(r, b, -gamma * factor, here.gradient.dtype)

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        history, end = self._history, move.end
        if self._has_turned:
            self.reset()
        self._has_turned = move.turn > _LONG_TURN
        if history.is_transported:
            self._transport(move)
        if history.is_transported or move.is_restricted:
            before, old = None, history.compress(move.old_gradient, move.start.grad_norm)
        else:
            before = self._gradient(move.start)
            old = before.g
        new = history.compress(end.gradient, end.grad_norm)
        s = history.compress(move.mean_velocity, move.length).times(move.step)
        pair = _Pair.at(end, s, new.times(1 / move.locking).minus(old))
        is_compressed = history.dtype is not end.gradient.dtype
        if is_compressed and not math.sqrt(pair.yy) > _CANCELLATION * end.grad_norm:
            before, pair = None, _Pair.at(end, s, history.compress(move.y, end.grad_norm))
        if not self._options.accepts(move, (pair.ss, pair.sy, pair.yy)):
            return False
        if not history.can_hold(pair.sy / pair.yy):
            return False

        s_norm, y_norm = math.sqrt(pair.ss), math.sqrt(pair.yy)
        history.store(pair.s.times(1 / s_norm), pair.y.times(1 / y_norm))
        self._last_gradient = None
        if before is None:
            st_y = Scaled(1.0, history.st_times(end.lower(history.newest_pair[1])))
        else:  # Sᵀy is the change of Sᵀg, which the next direction needs anyway
            st_g = self._gradient(end, new).st_g.times(1 / move.locking)
            st_y = st_g.minus(history.padded(before.st_g)).times(1 / y_norm)
        history.extend_triangle(st_y, pair.sy / s_norm / y_norm, pair.sy / pair.yy)
        self._lengthening.see_new_pair()
        self._initial.update(move, (pair.ss, pair.sy, pair.yy), history.count, precondition)
        return True

    def finish_learning(self, here: Iterate) -> None:
        self._initial.refit(here, self._history)

    def _gradient(self, here: Iterate, compressed: Scaled | None = None) -> _Gradient:
        if self._last_gradient is None or self._last_gradient.original is not here.gradient:
            g = compressed or self._history.compress(here.gradient, here.grad_norm)
            covector = g.vector if here.space.is_native else here.covector / g.factor
            st_g = Scaled(g.factor, self._history.st_times(covector))
            self._last_gradient = _Gradient(here.gradient, g, st_g)
        return self._last_gradient

    def _transport(self, move: Move) -> None:
        def transport(vectors: Tensor) -> Tensor:
            vectors = vectors if end.space.is_native else move.carry(vectors)
            return end.space.project(end.point, vectors) if self._options.reproject else vectors

        end, self._last_gradient = move.end, None
        if self._history.count:
            self._history.transport(transport, end.lower, end.space.eps)
        if not self._history.count:
            self._initial.gamma = self._options.factor

    def state(self) -> dict[str, Any]:
        return {
            **self._history.state(),
            "initial": self._initial.state(),
            "has_turned": self._has_turned,
            "shares": self._lengthening.shares,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._history.restore(state)
        self._has_turned = state["has_turned"]
        self._lengthening.shares = list(state["shares"])
        # Fitted operators have the history's dtype. If that has changed, they are fitted again.
        same_dtype = state["s"].dtype == self._history.dtype
        self._initial.restore(state["initial"] | ({} if same_dtype else {"selection": None}))
