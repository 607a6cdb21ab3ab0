"""H₀, the estimate of the inverse Hessian to which a quasi-Newton method applies its updates."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from ...space.iterate import Iterate, Move, Preconditioner, read
from ...space.partition import Partition
from ...space.product import Space
from ..history_size import is_within_cap
from .blocks import BlockScaling
from .candidate import Candidate, Pairs
from .composition import precondition_any_dtype
from .kronecker import KroneckerScaling
from .selection import SCALAR, NewPair, Selection

BLOCKS, KRONECKER = "blocks", "kronecker"
OPERATORS = SCALAR, BLOCKS, KRONECKER

Products = tuple[float, float, float]
"""⟨s,s⟩, ⟨s,y⟩ and ⟨y,y⟩."""

# A long history holds the stiff directions, and leaves the flat ones to H₀. So γ is raised, up to
# this factor, as the history grows from the first of these lengths to the second.
_LONG_HISTORY_FACTOR = 2
_LONG_HISTORY = 20, 30
# During this many pairs the point is far from a minimizer, and a change of γ is real, not noise.
_UNDAMPED_PAIRS = 12
# With fewer entries the history soon spans the whole space, and leaves little to Kronecker factors.
_FEWEST_FOR_KRONECKER = 200


class InitialOperator:
    """H₀ = γ·D. In this base class γ is 1, and D is the preconditioner P or else the identity.

    Attributes:
        numbers: How many it may hold, beyond a few vectors.
    """

    numbers = 0

    def __init__(self, factor: float = 1.0) -> None:
        self._factor = factor
        self.reset()

    def reset(self) -> None:
        self.gamma = self._factor
        self._pairs_seen = 0

    def unscaled(
        self, here: Iterate, precondition: Preconditioner | None
    ) -> Callable[[Tensor], Tensor] | None:
        """D as a function that keeps its argument's dtype, or `None` for the identity."""
        return precondition and partial(precondition_any_dtype, precondition, here)

    def update(
        self, move: Move, products: Products, pairs_held: int, precondition: Preconditioner | None
    ) -> None:
        """Take note of an accepted pair."""
        self._pairs_seen += 1

    def refit(self, here: Iterate, pairs: Pairs) -> None:
        """The part of `update` that needs large temporaries. It runs once the move is freed."""

    def state(self) -> dict[str, Any]:
        return {"gamma": self.gamma, "pairs_seen": self._pairs_seen, "selection": None}

    def restore(self, state: dict[str, Any]) -> None:
        self.gamma, self._pairs_seen = state["gamma"], state["pairs_seen"]


class ScaledOperator(InitialOperator):
    """γ = c·⟨s,y⟩/⟨y,Py⟩ for the newest pair (Nocedal and Wright, equation 7.20)."""

    def update(
        self, move: Move, products: Products, pairs_held: int, precondition: Preconditioner | None
    ) -> None:
        super().update(move, products, pairs_held, precondition)
        _, sy, yy = products
        self.gamma = self._factor * _ratio(sy, move.ypy(precondition) if precondition else yy)


def _ratio(sy: float, ypy: float) -> float:
    return sy / ypy if sy > 0 and 0 < ypy < math.inf else 1.0


class AutomaticOperator(InitialOperator):
    """D is chosen by a `Selection`, and γ starts from ⟨s,y⟩/⟨y,Dy⟩ for the newest pair.

    γ is raised for a long history, unless D scales within all parameters as Stiefel matrices. While
    D is scalar, γ falls just halfway to each lower estimate.

    Args:
        allowed: `"auto"`, or one or several of `OPERATORS`. `"auto"` is all three, less Kronecker
            factors that would exceed the memory cap.
        damped: False where pairs are transported. A transport need not keep lengths, and then
            the last γ says little about the next.

    Attributes:
        has_candidates: Whether D can be anything but P.
    """

    def __init__(self, space: Space, allowed: str | tuple[str, ...], damped: bool) -> None:
        is_capped = allowed == "auto"
        if isinstance(allowed, str):
            allowed = OPERATORS if allowed == "auto" else (allowed,)
        if not (space.is_native or SCALAR in allowed):
            raise _needs_tuned_manifolds(space, allowed)
        candidates: dict[str, Candidate] = {}
        self._is_stiefel_only = False
        if space.is_native and BLOCKS in allowed and not (parts := Partition(space)).is_trivial:
            candidates[BLOCKS], self._is_stiefel_only = BlockScaling(parts), parts.is_stiefel_only
        is_worthwhile = space.layout.size >= _FEWEST_FOR_KRONECKER or SCALAR not in allowed
        if space.is_native and KRONECKER in allowed and is_worthwhile:
            kronecker = KroneckerScaling(space)
            if not is_capped or is_within_cap(space, kronecker.numbers):
                candidates[KRONECKER], self.numbers = kronecker, kronecker.numbers
        self.has_candidates, self._damped = bool(candidates), damped
        self._selection = Selection(candidates, allows_scalar=SCALAR in allowed)
        super().__init__()

    def reset(self) -> None:
        super().reset()
        self._selection.reset()
        self._new_pair: NewPair | None = None

    def unscaled(
        self, here: Iterate, precondition: Preconditioner | None
    ) -> Callable[[Tensor], Tensor] | None:
        if self._selection.in_use == SCALAR:
            return super().unscaled(here, precondition)
        return partial(self._selection.apply, here, precondition)

    def update(
        self, move: Move, products: Products, pairs_held: int, precondition: Preconditioner | None
    ) -> None:
        super().update(move, products, pairs_held, precondition)
        ss, sy, yy = products
        ypy, spy, pypy = yy, sy, yy
        if precondition is not None:
            image = precondition(move.end.point, move.y)
            covector = move.end.lower(image)
            ypy, spy, pypy = read([(v, covector) for v in (move.y, move.mean_velocity, image)])
            spy *= move.step
        cosine = _ratio(abs(spy), math.sqrt(ss) * math.sqrt(abs(pypy)))
        self._new_pair = NewPair(precondition, cosine, _ratio(ypy, yy))
        self.gamma = self._adjusted(_ratio(sy, ypy), pairs_held)

    def _adjusted(self, gamma: float, pairs_held: int) -> float:
        in_use = self._selection.in_use
        # Stiefel scales have lengthened the flat directions already, and more would overshoot.
        if not (in_use == BLOCKS and self._is_stiefel_only):
            short, long = _LONG_HISTORY
            growth = min(max(0, (pairs_held - short) / (long - short)), 1)
            gamma *= 1 + growth * (_LONG_HISTORY_FACTOR - 1)
        # One pair's estimate swings to and fro, and BFGS is slow to mend a γ that is too small.
        if self._damped and in_use == SCALAR and self._pairs_seen > _UNDAMPED_PAIRS:
            gamma = max(gamma, math.sqrt(gamma) * math.sqrt(self.gamma))
        return gamma

    def refit(self, here: Iterate, pairs: Pairs) -> None:
        new, self._new_pair = self._new_pair, None
        if new is None or not self.has_candidates:
            return
        try:
            self._selection.learn(here, pairs, self._pairs_seen, new)
        except BaseException:  # an interrupt must not leave a candidate half fitted
            self._selection.reset()
            raise

    def state(self) -> dict[str, Any]:
        return super().state() | {"selection": self._selection.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state["selection"]:
            self._selection.restore(state["selection"])


def _needs_tuned_manifolds(space: Space, allowed: tuple[str, ...]) -> ValueError:
    block = next(block for block in space.blocks if not block.geometry.is_native)
    return ValueError(
        f"initial_scale={' or '.join(map(repr, allowed))} needs tuned manifolds, but "
        f"{space.names[block.members[0]]} is on {block.name}, which is not tuned with this "
        'retraction and transport. Use initial_scale="auto".'
    )


def make_initial_operator(
    scale: float | str | tuple[str, ...] | None, space: Space, damped: bool
) -> InitialOperator:
    """The operator that the option `initial_scale` names."""
    if isinstance(scale, str | tuple):
        return AutomaticOperator(space, scale, damped)
    return InitialOperator() if scale is None else ScaledOperator(scale)
