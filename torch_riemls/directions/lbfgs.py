"""L-BFGS in compact form. `history` stores its pairs, and `initial/` provides its H₀."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ..geometry.base import multiplier
from ..space.iterate import Iterate, Move, Preconditioner
from ..space.product import Space
from .base import Direction, QuasiNewtonOptions, preconditioned
from .history import History
from .initial.operator import InitialOperator

# The default history has between this many pairs.
_FEWEST_PAIRS, _MOST_PAIRS = 10, 100
# It shares this many numbers with H₀. A large history is held in float32, so that is 512 MiB.
_MOST_NUMBERS = 2**27
# It starts with the pairs that fill half of a CPU's cache, which are almost free, or with twelve.
_CACHED_NUMBERS, _SHORT_HISTORY = 2**19, 12
# Where every parameter is on a curved manifold, more pairs than this save next to no evaluations.
_ENOUGH_IF_CURVED = 30

# If y is this much shorter than g, the difference Sᵀg₊ − Sᵀg has lost too many digits in float32.
_CANCELLATION = 1e-2
# On a sphere or a Stiefel manifold, old pairs lie in old tangent spaces. After a move that turns
# the unit vectors by about this angle, the history is used once more. Then it is cleared, and H₀ is
# reset. That saves eigenvector problems up to 14% of their evaluations.
_LONG_TURN = 0.6


class _Gradient(NamedTuple):
    """A gradient, its copy g = original/factor in the history's dtype, and Sᵀg."""

    original: Tensor
    g: Tensor
    factor: float
    st_g: Tensor


class LBFGS(Direction):
    """−Hg for H = (I − SR⁻ᵀYᵀ)·H₀·(I − YR⁻¹Sᵀ) + SR⁻ᵀDR⁻¹Sᵀ.

    This is equation 2.6 of Byrd, Nocedal and Schnabel (Math. Program. 63, 1994), factored. The
    columns of S and Y are the pairs, R is the upper triangle of SᵀY, and D is its diagonal. So

        a = R⁻¹Sᵀg,    r = H₀(g − Ya),    b = R⁻ᵀ(Yᵀr − Da),    Hg = r − Sb,

    which equals the two-loop recursion, and costs four passes over the history and no read by the
    host. On a native manifold a vector is transported by keeping its coordinates, so the pairs stay
    as they are when the point moves.

    The pairs are stored with unit length. R then holds cosines, and D holds ⟨s,y⟩/⟨y,y⟩ of the
    original pairs, which leaves H unchanged.
    """

    learns = True

    def __init__(
        self, space: Space, options: QuasiNewtonOptions, history_size: int | None, compress: bool
    ) -> None:
        self._options, self.locking, self.nondescent = options, options.locking, options.nondescent
        self.calls_user_code = options.theta is not None
        spare_numbers = _MOST_NUMBERS - 2 * space.layout.size * _FEWEST_PAIRS
        self._initial = InitialOperator(space, options, spare_numbers)
        is_transported = not space.is_native or (options.reproject and not space.flat)
        lengths = _default_lengths(space, is_transported, self._initial.numbers)
        lengths = (history_size, history_size) if history_size else lengths
        self._history = History(space.layout, lengths, compress, is_transported)
        self._last_gradient: _Gradient | None = None
        self._fit_initial: Callable[[], None] | None = None
        self._resets_before_next_pair = False

    @property
    def has_memory(self) -> bool:
        return self._history.count > 0

    is_scaled = has_memory

    def reset(self) -> None:
        self._history.clear()
        self._initial.reset()
        self._last_gradient, self._fit_initial, self._resets_before_next_pair = None, None, False

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        history, gamma = self._history, self._initial.gamma
        if not history.count:
            return preconditioned(precondition, here.point, here.gradient) * -gamma
        # H₀ = γ·M. γ and the gradient's factor can be huge or tiny, so they are applied last, and
        # until then r and b lack them.
        _, g, factor, st_g = self._gradient(here)
        m = self._initial.unscaled(here, precondition)
        a = history.r_inverse.mv(st_g)
        r, yt_r = history.residual(g, a, m, None if here.space.is_native else here.lower)
        yt_r.addcmul_(history.diagonal, a, value=multiplier(-1 / gamma, a))  # Yᵀr − Da/γ
        b = history.r_inverse_t.mv(yt_r)
        return history.minus_s_times(r, b, -gamma * factor, here.gradient.dtype)

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        """Add the move's pair to the history if ⟨s,y⟩ is positive. `Move` defines s and y."""
        history = self._history
        if self._resets_before_next_pair:
            self.reset()
        self._resets_before_next_pair = move.turn > _LONG_TURN
        if history.is_transported:
            self._transport(move)
        v, step = move.mean_velocity, move.step  # s = step·v
        vv, vy, yy = move.end.products(v, move.y)
        ss, sy = step * step * vv, step * vy
        if not (self._options.accepts(move, (ss, sy, yy)) and history.can_hold(sy / yy)):
            return False
        v_norm, y_norm = math.sqrt(vv), math.sqrt(yy)
        history.store(v, v_norm, move.y, y_norm)
        history.extend_triangle(self._st_y(move, y_norm), vy / v_norm / y_norm, sy / yy)
        self._fit_initial = partial(self._initial.learn, move.end, precondition, history)
        return True

    def _st_y(self, move: Move, y_norm: float) -> Tensor:
        """Sᵀy/‖y‖. As Sᵀg₊ − Sᵀg it takes no pass of its own, since `propose` needs Sᵀg₊ anyway."""
        old, self._last_gradient, history = self._last_gradient, None, self._history
        is_lost = y_norm < _CANCELLATION * move.end.grad_norm
        if old is None or old.original is not move.old_gradient or is_lost:
            return history.st_times(move.end.lower(history.newest_pair[1]))
        new = self._gradient(move.end)
        added_rows = new.st_g.shape[0] - old.st_g.shape[0]
        old_st_g = pad(old.st_g, (0, added_rows)) if added_rows else old.st_g
        st_y = new.st_g * (new.factor / move.locking / y_norm)
        return st_y.sub_(old_st_g, alpha=old.factor / y_norm)

    def finish_learning(self, here: Iterate) -> None:
        """Update H₀, if a pair has been added."""
        fit, self._fit_initial = self._fit_initial, None
        if fit:
            fit()

    def _gradient(self, here: Iterate) -> _Gradient:
        """That of this point. `learn` and `propose` both need it, so the last one is kept."""
        if self._last_gradient is None or self._last_gradient.original is not here.gradient:
            g, factor = self._history.compress(here.gradient, here.grad_norm)
            st_g = self._history.st_times(g if here.space.is_native else here.covector / factor)
            self._last_gradient = _Gradient(here.gradient, g, factor, st_g)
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
        own = {"initial": self._initial.state(), "has_turned": self._resets_before_next_pair}
        return self._history.state() | own

    def restore(self, state: dict[str, Any]) -> None:
        self._history.restore(state)
        self._resets_before_next_pair = state["has_turned"]
        # Fitted operators have the history's dtype. If that has changed, they are fitted again.
        same_dtype = state["s"].dtype == self._history.dtype
        self._initial.restore(state["initial"] | ({} if same_dtype else {"selection": None}))


def _default_lengths(space: Space, is_transported: bool, reserved: int) -> tuple[int, int]:
    """The first and the greatest length of the history, beside `reserved` numbers for H₀."""
    numbers_per_pair = 2 * space.layout.size
    cached = _CACHED_NUMBERS // numbers_per_pair
    if is_transported:  # moving a pair costs far more than reading it
        useful = cached
    elif any(block.is_plain for block in space.blocks):
        useful = _MOST_PAIRS
    else:
        useful = max(cached, _ENOUGH_IF_CURVED)
    room = (_MOST_NUMBERS - reserved) // numbers_per_pair
    capacity = max(_FEWEST_PAIRS, min(useful, _MOST_PAIRS, room))
    return min(max(cached // 2, _SHORT_HISTORY), capacity), capacity
