"""H₀, the estimate of the inverse Hessian to which a quasi-Newton method applies its updates."""

import math
from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor

from ..geometry.base import cast
from ..space.iterate import Move, Preconditioner
from ..space.partition import Partition
from ..space.product import Point, Space
from .block_scaling import BlockScaling

# A long history holds the stiff directions, and leaves the flat ones to H₀. So γ is raised, up to
# this factor, as the history grows from the first of these lengths to the second.
_LONG_HISTORY_FACTOR = 2
_LONG_HISTORY = 20, 30
# During this many pairs the point is far from a minimizer, and a change of γ is real, not noise.
_UNDAMPED_PAIRS = 12
# The block scales are fitted to this many pairs, and kept for as many.
_FITTED_PAIRS = 8
# From the third fit on, one that has found the parts alike is repeated only this often.
_IDLE_PAIRS = 32


class Pairs(Protocol):
    """The most recent curvature pairs, each vector of unit length."""

    @property
    def newest_y(self) -> Tensor: ...

    def newest(self, count: int) -> list[Tensor]:
        """In batches of the shape (2, pairs, size), with s before y."""


class InitialOperator:
    """H₀ = γ·D. In this base class γ is 1, and D is the preconditioner P or else the identity."""

    def __init__(self, factor: float = 1.0) -> None:
        self._factor = factor
        self.reset()

    def reset(self) -> None:
        self.gamma = self._factor
        self._pairs_seen = 0

    def unscaled(
        self, point: Point, precondition: Preconditioner | None
    ) -> Callable[[Tensor], Tensor] | None:
        """D as a function that keeps its argument's dtype, or `None` for the identity."""
        if precondition is None:
            return None
        return lambda v: cast(precondition(point, cast(v, point.x.dtype)), v.dtype)

    def update(
        self, move: Move, sy: float, yy: float, pairs_held: int, precondition: Preconditioner | None
    ) -> None:
        """Take note of an accepted pair with these ⟨s,y⟩ and ⟨y,y⟩."""
        self._pairs_seen += 1

    def refit(self, point: Point, pairs: Pairs) -> None:
        """The part of `update` that needs large temporaries. It runs once the move is freed."""

    def state(self) -> dict[str, Any]:
        return {"gamma": self.gamma, "pairs_seen": self._pairs_seen, "blocks": None}

    def restore(self, state: dict[str, Any]) -> None:
        self.gamma, self._pairs_seen = state["gamma"], state["pairs_seen"]


class ScaledOperator(InitialOperator):
    """γ = c·⟨s,y⟩/⟨y,Py⟩ for the newest pair (Nocedal and Wright, equation 7.20)."""

    def update(
        self, move: Move, sy: float, yy: float, pairs_held: int, precondition: Preconditioner | None
    ) -> None:
        super().update(move, sy, yy, pairs_held, precondition)
        ypy = move.ypy(precondition) if precondition else yy
        self.gamma = self._factor * (sy / ypy if sy > 0 and 0 < ypy < math.inf else 1.0)


class AutomaticOperator(ScaledOperator):
    """`initial_scale="auto"`. With a preconditioner it is just `ScaledOperator`.

    Without one, D is a `BlockScaling` if the problem has several parts. If it has only one, γ
    falls just halfway to each lower estimate. γ is raised for a long history, unless all
    parameters are Stiefel matrices that D scales within.

    Args:
        damped: False where pairs are transported. A transport need not keep lengths, and then
            the last γ says little about the next.
    """

    def __init__(self, space: Space, damped: bool) -> None:
        partition = Partition(space) if space.tuned else None
        self._partition = partition if partition and not partition.is_trivial else None
        self._damped = damped and self._partition is None
        super().__init__()

    @property
    def has_blocks(self) -> bool:
        """Whether D can be anything but the identity."""
        return self._partition is not None

    def reset(self) -> None:
        super().reset()
        self._blocks = self._partition and BlockScaling(self._partition)
        self._has_new_pair = False

    def unscaled(
        self, point: Point, precondition: Preconditioner | None
    ) -> Callable[[Tensor], Tensor] | None:
        blocks = self._blocks
        if precondition is None and blocks and not blocks.is_identity:
            return lambda v: blocks.apply(point, v)
        return super().unscaled(point, precondition)

    def update(
        self, move: Move, sy: float, yy: float, pairs_held: int, precondition: Preconditioner | None
    ) -> None:
        previous = self.gamma
        super().update(move, sy, yy, pairs_held, precondition)
        self._has_new_pair = precondition is None
        if precondition is not None:
            return
        short, long = _LONG_HISTORY
        growth = min(max(0, (pairs_held - short) / (long - short)), 1)
        if growth and not self._is_stiefel_only(move.end.point):
            self.gamma *= 1 + growth * (_LONG_HISTORY_FACTOR - 1)
        # One pair's estimate swings to and fro, and BFGS is slow to mend a γ that is too small.
        if self._damped and self._pairs_seen > _UNDAMPED_PAIRS:
            self.gamma = max(self.gamma, math.sqrt(self.gamma) * math.sqrt(previous))

    def _is_stiefel_only(self, point: Point) -> bool:
        """Then D has lengthened the flat directions already, and a larger γ would overshoot."""
        partition = self._partition
        return partition is not None and len(partition.stiefel_points(point)) == len(point.frames)

    def refit(self, point: Point, pairs: Pairs) -> None:
        blocks = self._blocks
        if blocks and self._has_new_pair:
            is_idle = blocks.is_identity and self._pairs_seen > 2 * _FITTED_PAIRS
            if self._pairs_seen % (_IDLE_PAIRS if is_idle else _FITTED_PAIRS) == 0:
                blocks.fit(point, pairs.newest(_FITTED_PAIRS))
            if not blocks.is_identity:
                blocks.normalize(point, pairs.newest_y)
        self._has_new_pair = False

    def state(self) -> dict[str, Any]:
        return super().state() | {"blocks": self._blocks and self._blocks.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if self._blocks and state["blocks"]:
            self._blocks.restore(state["blocks"])


def make_initial_operator(scale: float | str | None, space: Space, damped: bool) -> InitialOperator:
    """The operator that the option `initial_scale` names."""
    if scale is None:
        return InitialOperator()
    return AutomaticOperator(space, damped) if isinstance(scale, str) else ScaledOperator(scale)
