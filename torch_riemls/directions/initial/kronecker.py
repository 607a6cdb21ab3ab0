"""An initial operator that learns how the rows and the columns of each matrix interact."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...geometry.base import cast
from ...linear.kronecker import Factor, KroneckerFactors
from ...space.iterate import Iterate
from ...space.matrices import Matrices
from ...space.product import Space
from .candidate import NewestPairs

# With each new pair, the earlier ones keep this fraction of their weight.
_DECAY = 0.97
# This fraction of the mean square is added to each, which bounds the eigenvalues of A and B.
_FLOOR = 1e-6
# A and B are fitted in turn, this many times.
_ROUNDS = 3
# A pair counts for 1/cos(s, y), but for no more than one with this cosine.
_LEAST_COSINE = 1e-4

# A side of length n has a full factor only if n² is at most a few times the matrix's entries, plus
# its part of a number for which `eigh` costs next to nothing. A longer side stays diagonal.
_SQUARE_PER_ENTRY, _FREE_SQUARES, _LONGEST_SIDE = 4, 2**14, 1024
# The full factors may hold this many numbers in all. Each holds a moment, a basis and a power.
_MOST_NUMBERS, _MATRICES_PER_SIDE = 2**25, 3
# Beside them there are two sums of squares, and for a long vector its moment and its diagonal.
_VECTORS = 4

# The first trial comes after this many pairs, and later for each of three reasons. The wait doubles
# where the full sides of a matrix add up to a length at which a trial is slow, or to one at which
# they have little to teach, or where the history soon holds all that a small problem has to learn.
_SHORTEST_WAIT, _SLOW_SIDES, _SHORT_SIDES, _SMALL_SIZE = 30, 240, 12, 2000


def _longest_full_sides(matrices: Matrices) -> list[int]:
    """For each stack, the longest side that has a full factor."""
    free = _FREE_SQUARES / sum(count for count, _, _ in matrices.shapes)
    worthwhile = [int((_SQUARE_PER_ENTRY * m * n + free) ** 0.5) for _, m, n in matrices.shapes]
    limit = _LONGEST_SIDE
    while _numbers(matrices, longest := [min(n, limit) for n in worthwhile]) > _MOST_NUMBERS:
        limit //= 2
    return longest


def _full_sides(shape: tuple[int, int, int], longest: int) -> list[int]:
    return [side for side in shape[1:] if 1 < side <= longest]


def _numbers(matrices: Matrices, longest: list[int]) -> int:
    stacks = zip(matrices.shapes, longest, strict=True)
    squares = (shape[0] * side**2 for shape, most in stacks for side in _full_sides(shape, most))
    return _MATRICES_PER_SIDE * sum(squares)


def _first_trial(matrices: Matrices, longest: list[int], size: int) -> float:
    stacks = zip(matrices.shapes, longest, strict=True)
    products = sum(math.prod(shape) * sum(_full_sides(shape, most)) for shape, most in stacks)
    sides = max(products / size, 1)  # their sum, averaged over all entries
    delays = min(sides / _SLOW_SIDES, 3) ** 2, _SHORT_SIDES / sides, min(_SMALL_SIZE / size, 3)
    return _SHORTEST_WAIT * (1 + sum(delays))


@dataclass
class _Stack:
    """What is known of the matrices of one shape.

    Attributes:
        factors: Of y's second moment. Their eigenvectors are those of A and B.
        squares: In those bases, the running means of s∘s and of y∘y.
    """

    factors: KroneckerFactors
    squares: Tensor

    @classmethod
    def zeros(cls, like: Tensor, longest: int) -> "_Stack":
        with torch.inference_mode(False):  # or no later step could update them in place
            return cls(KroneckerFactors.zeros(like, longest), like.new_zeros(2, *like.shape))

    @classmethod
    def from_state(cls, state: list[Any]) -> "_Stack":
        with torch.inference_mode(False):
            copies: list[Any] = [each if each is None else each.clone() for each in state]
        squares, *sides = copies
        return cls(KroneckerFactors(Factor(*sides[:2]), Factor(*sides[2:])), squares)

    def state(self) -> list[Tensor | None]:
        left, right = self.factors.left, self.factors.right
        return [self.squares, left.moment, left.basis, right.moment, right.basis]

    def add(self, pairs: Tensor, weight: float) -> None:
        """Takes a batch of the shape (2, pairs, matrices, rows, columns)."""
        rotated = self.factors.into_basis(pairs)
        self.factors.add_samples(rotated[1], weight)
        self.squares.lerp_(rotated.square().mean(1), weight)

    def refresh(self) -> bool:
        """Correct the bases. Returns False if a factorization has failed."""
        factors = self.factors
        for side, squares in ((factors.left, self.squares), (factors.right, self.squares.mT)):
            if side.basis is not None:
                if (turn := side.refresh()) is None:
                    return False
                squares.copy_(turn.square_().mT @ squares)  # as if entries were uncorrelated
        return True

    def sides(self, power: float) -> tuple[Tensor, Tensor]:
        """A and B to this power. A diagonal A is one column, and a diagonal B one row."""
        least = torch.finfo(self.squares.dtype).eps ** 3  # for a matrix that does not move
        s, y = self.squares + self.squares.mean((-2, -1), True).mul_(_FLOOR).add_(least)
        b = torch.ones_like(s[:, :1]).mT
        for _ in range(_ROUNDS):
            a = (s @ b.reciprocal()).div_(y @ b).sqrt_()
            b = (s.mT @ a.reciprocal()).div_(y.mT @ a).sqrt_()
        left, right = self.factors.left, self.factors.right
        return left.with_eigenvalues(a.pow(power)), right.with_eigenvalues(b.pow(power)).mT


class KroneckerScaling:
    """Maps each parameter's part V of a vector to A·V·B.

    A and B have the eigenvectors of the Kronecker factors of y's second moment; see `linear/`.
    Their eigenvalues a and b make ‖K^−½·s − K^½·y‖ least over the recent pairs. In those bases,

        aᵢ² = Σⱼ mean(sᵢⱼ²)/bⱼ / Σⱼ mean(yᵢⱼ²)·bⱼ,

    and likewise for b. It is the criterion of Li's preconditioned SGD (arXiv:1512.04202). On a
    manifold or with bounds, K is restricted to the directions in which the point can move.
    """

    # Smooth fields, where the factors save nothing, score up to 1.1. Where they save much, the
    # first period can still score 0.9: its fit has seen only steps that were made without them.
    thresholds = 0.85, 1.05, 1.15

    def __init__(self, space: Space) -> None:
        self._matrices = matrices = Matrices(space)
        self._longest = _longest_full_sides(matrices)
        self.numbers = _numbers(matrices, self._longest) + _VECTORS * space.layout.size
        self.first_trial = _first_trial(matrices, self._longest, space.layout.size)
        self._stacks: list[_Stack] = []
        self._sides: dict[float, list[tuple[Tensor, Tensor]]] = {}  # A and B, by their power

    def fit(self, here: Iterate, newest: NewestPairs) -> bool:
        self._sides = {}
        if not self._stacks:  # the same pairs first find the bases, and then the squares in them
            parts = self._matrices.split(next(iter(newest()))[0, 0])
            self._stacks = list(map(_Stack.zeros, parts, self._longest))
            if not self._learn(newest()):
                return False
            for stack in self._stacks:
                stack.squares.zero_()
        return self._learn(newest())

    def _learn(self, pairs: Iterable[Tensor]) -> bool:
        for batch in pairs:
            cosines = torch.linalg.vecdot(*batch).clamp_min_(_LEAST_COSINE)
            parts = self._matrices.split(batch * cosines.rsqrt_()[:, None])
            for stack, part in zip(self._stacks, parts, strict=True):
                stack.add(part, 1 - _DECAY ** len(cosines))
        return all(stack.refresh() for stack in self._stacks)

    def apply(self, here: Iterate, v: Tensor, root: bool = False) -> Tensor:
        power = 0.5 if root else 1.0
        if power not in self._sides:  # only one power is kept
            self._sides = {power: [stack.sides(power) for stack in self._stacks]}
        parts = self._matrices.split(_restricted(here, v))
        images = list(map(_multiply, self._sides[power], parts))
        return _restricted(here, self._matrices.join(images))

    def state(self) -> dict[str, Any]:
        return {"stacks": [stack.state() for stack in self._stacks]}

    def restore(self, state: dict[str, Any] | None) -> None:
        self._stacks = list(map(_Stack.from_state, state["stacks"])) if state else []
        self._sides = {}


def _restricted(here: Iterate, v: Tensor) -> Tensor:
    """The part of v that is tangent, in the entries that have a gradient.

    The others are held by a bound, or fixed by the user, and the factors would move them.
    """
    return cast(here.space.project(here.point, v), v.dtype).masked_fill(here.gradient == 0, 0)


def _multiply(sides: tuple[Tensor, Tensor], stack: Tensor) -> Tensor:
    """left·stack·right, where a diagonal left is one column and a diagonal right is one row."""
    left, right = sides
    stack = left * stack if left.shape[-1] == 1 else left @ stack
    return stack.mul_(right) if right.shape[-2] == 1 else stack @ right
