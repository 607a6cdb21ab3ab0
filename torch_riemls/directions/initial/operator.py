"""H₀ = γ·M, as the option `initial_scale` chooses it."""

import math
from typing import Any

from ...geometry.base import cast
from ...space.iterate import Iterate, Preconditioner, read
from ...space.partition import Partition
from ...space.product import Space
from ..base import QuasiNewtonOptions
from ..history import History, Operator
from .blocks import BlockScaling
from .candidate import Candidate
from .kronecker import KroneckerScaling
from .selection import SCALAR, NewPair, Selection

BLOCKS, KRONECKER = "blocks", "kronecker"
OPERATORS = SCALAR, BLOCKS, KRONECKER

# A long history covers the directions of high curvature, and leaves the flat ones to H₀. So γ is
# doubled as the history grows from the first of these lengths to the second.
_LONG_HISTORY = 20, 30
# During this many pairs the point is far from a minimizer, and a change of γ is real, not noise.
# Without these two rules, a classifier on correlated features needs 50% more evaluations.
_UNDAMPED_PAIRS = 12
# With fewer entries the history soon spans the whole space, and leaves little to Kronecker factors.
_FEWEST_FOR_KRONECKER = 200


class InitialOperator:
    """H₀ = γ·M, with γ = ⟨s,y⟩/⟨y,My⟩ for the newest pair (Nocedal and Wright, equation 7.20).

    If `initial_scale` is a number, that multiplies γ, and if it is `None`, γ is 1. M is then the
    preconditioner P, or the identity. If it names operators, a `Selection` chooses M among them,
    and `_adjusted` corrects γ.

    Args:
        spare_numbers: `"auto"` leaves out Kronecker factors that would hold more than this.

    Attributes:
        numbers: How many it may hold, beyond a few vectors.
    """

    def __init__(self, space: Space, options: QuasiNewtonOptions, spare_numbers: int) -> None:
        scale = self._scale = options.initial_scale
        self._factor = options.factor
        names = scale if isinstance(scale, tuple) else (SCALAR,)
        if isinstance(scale, str):
            names = OPERATORS if scale == "auto" else (scale,)
        candidates = _candidates(space, names, spare_numbers if scale == "auto" else math.inf)
        self.numbers = sum(each.numbers for each in candidates.values())
        blocks = candidates.get(BLOCKS)
        self._is_stiefel_only = isinstance(blocks, BlockScaling) and blocks.is_stiefel_only
        self._selection = Selection(candidates, allows_scalar=SCALAR in names)
        self.reset()

    def reset(self) -> None:
        self.gamma, self._pairs_seen = self._factor, 0
        self._selection.reset()

    def unscaled(self, here: Iterate, precondition: Preconditioner | None) -> Operator | None:
        """M, as a function that keeps its argument's dtype, or `None` for the identity."""
        return self._selection.operator(here, precondition and _at(here, precondition))

    def learn(self, here: Iterate, precondition: Preconditioner | None, history: History) -> None:
        """Take in the pair that has just been added to the history."""
        self._pairs_seen += 1
        if self._scale is None:
            return
        cosine, ypy = history.newest_cosine, 1.0  # those of the unit vectors s and y
        if precondition is not None:
            s, y = (cast(v, here.point.x.dtype) for v in history.newest_pair)
            py = precondition(here.point, y)
            covector = here.lower(py)
            spy, ypy, pypy = read([(s, covector), (y, covector), (py, covector)])
            cosine = _quotient(abs(spy), math.sqrt(abs(pypy)))
        gamma = _quotient(history.newest_ratio, ypy)
        is_number = isinstance(self._scale, float)
        self.gamma = self._factor * gamma if is_number else self._adjusted(gamma, history)
        if self._selection.candidates:
            p = precondition and _at(here, precondition)
            try:
                self._selection.learn(here, p, NewPair(history, cosine, ypy), self._pairs_seen)
            except BaseException:  # an interrupt must not leave a candidate half fitted
                self._selection.reset()
                raise

    def _adjusted(self, gamma: float, history: History) -> float:
        in_use = self._selection.in_use
        # Stiefel scales have lengthened the flat directions already, and more would overshoot.
        if not (in_use == BLOCKS and self._is_stiefel_only):
            short, long = _LONG_HISTORY
            gamma *= 1 + min(max(0, (history.count - short) / (long - short)), 1)
        # One pair's estimate swings to and fro, and BFGS is slow to mend a γ that is too small. So
        # γ falls only to √(old·new), unless a transport may have changed the lengths in between.
        if in_use == SCALAR and self._pairs_seen > _UNDAMPED_PAIRS and not history.is_transported:
            gamma = max(gamma, math.sqrt(gamma) * math.sqrt(self.gamma))
        return gamma

    def state(self) -> dict[str, Any]:
        selection = self._selection.state()
        return {"gamma": self.gamma, "pairs_seen": self._pairs_seen, "selection": selection}

    def restore(self, state: dict[str, Any]) -> None:
        self.gamma, self._pairs_seen = state["gamma"], state["pairs_seen"]
        if state["selection"]:
            self._selection.restore(state["selection"])


def _candidates(space: Space, names: tuple[str, ...], spare_numbers: float) -> dict[str, Candidate]:
    """Those of the named operators that can serve this space, the cheapest first."""
    candidates: dict[str, Candidate] = {}
    if not space.is_native:
        if SCALAR in names:
            return candidates
        block = next(block for block in space.blocks if not block.geometry.is_native)
        raise ValueError(
            f"initial_scale={' or '.join(map(repr, names))} needs native manifolds, but "
            f"{space.names[block.members[0]]} is on {block.name}, which is adapted with this "
            'retraction and transport. Use initial_scale="auto".'
        )
    if BLOCKS in names and not (partition := Partition(space)).is_trivial:
        candidates[BLOCKS] = BlockScaling(partition)
    if KRONECKER in names and (space.layout.size >= _FEWEST_FOR_KRONECKER or SCALAR not in names):
        kronecker = KroneckerScaling(space)
        if kronecker.numbers <= spare_numbers:
            candidates[KRONECKER] = kronecker
    return candidates


def _at(here: Iterate, precondition: Preconditioner) -> Operator:
    """P at this point, for vectors that may have the history's dtype."""
    return lambda v: cast(precondition(here.point, cast(v, here.point.x.dtype)), v.dtype)


def _quotient(a: float, b: float) -> float:
    """a/b, or 1 where a preconditioner that is not definite has made either unusable."""
    return a / b if a > 0 and 0 < b < math.inf else 1.0
