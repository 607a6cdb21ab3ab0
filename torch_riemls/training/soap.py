"""SOAP: Adam in the eigenbases of each matrix's Kronecker factors (Vyas et al., ICLR 2025).

    direction = Q·adam(QᴴGP)·Pᴴ

Q and P hold the eigenvectors of the running means of GGᴴ and GᴴG (`linear/kronecker.py`).
For a long side they are block diagonal. The moments are held in the basis. When it changes by U,
the first moment m becomes Uᴴm. The second is mixed by the squared entries of U, as the variances of
uncorrelated entries would be.

Eigenvalues that are all but zero, as most are after few gradients, leave their eigenvectors to
rounding. These *unresolved* directions share one second moment, so that the step does not depend on
the rounding.

A wide matrix has far more directions than a few batches resolve. Each new basis mixes the second
moments of its strong directions into those of the weak ones, and the step becomes several times
shorter than Adam's. So its direction is raised to the size that Adam's has on pure noise. A short
run gains from that, but a long one is better off with the shorter steps, and so it fades.
"""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..linear.kronecker import Factor
from .adam import newest_weight
from .kinds import Kind
from .preconditioner import Preconditioner
from .stacks import copy_all, stack, unstack, write_back
from .weight import State, Weight, doubling_interval

SIDES = "left", "right"
MOMENTS = "rotated_exp_avg", "rotated_exp_avg_sq"

# By default, a side is rotated as a whole up to the first length, and a column up to the second:
# a network has many biases and gains, which gain little.
LONGEST_BLOCK, LONGEST_VECTOR = 1024, 512
# A longer side is cut into equal blocks. To bound their memory, they are also no longer than this
# many times the matrix's other side.
BLOCK_TO_OTHER_SIDE = 2
# A side that would need more blocks, such as a vocabulary, gains little and is not rotated.
MOST_BLOCKS = 8
# The decay of the factors' running means, for each step.
FACTOR_BETA = 0.95
# Steps between two samples of the factors, and between two refreshes of a basis. Samples are rarer
# if both sides are longer than `SHORT_BLOCK`, and refreshes in proportion to a block's length.
SAMPLE_INTERVAL, REFRESH_INTERVAL, SHORT_BLOCK = 2, 8, 128
# An eigenvalue below this share of the largest is not resolved in float32.
RESOLUTION = 1e-5
# With both blocks at least `SHORT_BLOCK` long, a direction's root mean square is raised to the
# first value. It grows by at most the second, so that it still vanishes with the gradients.
LEAST_SIZE, MOST_RAISED = 0.25, 5.0
# After so many steps, the least size falls in inverse proportion to their number.
FULLY_RAISED_STEPS = 100


def matrix_shape(kind: Kind, shape: torch.Size) -> tuple[int, ...] | None:
    """The parameter as a matrix, a column or a stack of matrices; `None` if it cannot be rotated.

    Entries with bounds have a basis of their own. A rotation would also mix the entries of a point
    whose geometry needs one second moment for all of them.
    """
    if not shape or kind.geometry.has_boundary or not kind.retraction.is_entrywise:
        return None
    is_stack = kind.geometry.ndim == 2 and not (kind.folded and kind.folded.dim is None)
    return tuple(shape) if is_stack else (shape[0], math.prod(shape[1:]))


def block_length(side: int, other_side: int, max_side: int | None) -> int:
    """1 for a side that is not rotated."""
    if max_side is not None:
        return side if side <= max_side else 1
    if side <= LONGEST_BLOCK:
        return side
    count = math.ceil(side / min(LONGEST_BLOCK, BLOCK_TO_OTHER_SIDE * other_side))
    return side // count if count <= MOST_BLOCKS else 1


def fresh_factors(like: Tensor, shape: tuple[int, ...], max_side: int | None) -> dict[str, Tensor]:
    """Empty if no side is rotated. The blocks of a side lie one above the other.

    Args:
        like: Has the dtype and the device.
    """
    *batch, rows, columns = shape
    if max_side is None and columns == 1:
        max_side = LONGEST_VECTOR
    factors = {}
    for name, side, other_side in zip(SIDES, (rows, columns), (columns, rows), strict=True):
        length = block_length(side, other_side, max_side)
        count = side // length
        column = like.real.new_zeros(*batch, count * length, 1)
        if length == 1:
            factors[f"{name}_moment"] = column
            continue
        basis = like.new_zeros(*batch, count * length, length)
        basis.unflatten(-2, (count, length)).diagonal(0, -2, -1).fill_(1)
        factors |= {f"{name}_moment": torch.zeros_like(basis), f"{name}_basis": basis}
        factors[f"{name}_unresolved"] = column + 1
    return factors if len(factors) > len(SIDES) else {}


class Side:
    """One side's factors, for the members of a stack. It acts on the rows of their matrices."""

    def __init__(self, name: str, states: list[State]) -> None:
        self._name, self._states = name, states
        self.is_rotated = f"{name}_basis" in states[0]
        self._rows, self.block_length = self.stored("moment")[0].shape[-2:]

    def stored(self, part: str) -> list[Tensor]:
        return [state[f"{self._name}_{part}"] for state in self._states]

    def _blocks(self, matrices: Tensor) -> Tensor:
        return matrices[..., : self._rows, :].unflatten(-2, (-1, self.block_length))

    def _by_blocks(self, function: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
        """The few rows that are left over when a side is cut into equal blocks stay as they are."""
        result = function(self._blocks(matrices)).flatten(-3, -2)
        if matrices.shape[-2] == self._rows:
            return result
        return torch.cat([result, matrices[..., self._rows :, :]], -2)

    @cached_property
    def _basis(self) -> Tensor:
        return self._blocks(stack(self.stored("basis")))

    def into_basis(self, matrices: Tensor) -> Tensor:
        return self._by_blocks(self._basis.mH.matmul, matrices) if self.is_rotated else matrices

    def out_of_basis(self, matrices: Tensor) -> Tensor:
        return self._by_blocks(self._basis.matmul, matrices) if self.is_rotated else matrices

    def pool(self, values: Tensor) -> Tensor:
        """In place: give the unresolved rows of each block their mean."""
        if self.is_rotated:
            blocks, unresolved = map(self._blocks, (values, stack(self.stored("unresolved"))))
            shares = unresolved / unresolved.sum(-2, keepdim=True).clamp_min_(1)
            blocks.lerp_(shares.mT @ blocks, unresolved)
        return values

    def whitened(self, rotated: Tensor) -> Tensor:
        """With each row divided by the root of its eigenvalue."""
        diagonals = [self._blocks(each).diagonal(0, -2, -1).real for each in self.stored("moment")]
        values = self.pool(Factor(stack(diagonals).flatten(-2).unsqueeze(-1), None).eigenvalues())
        return self._by_blocks(self._blocks(values.rsqrt_()).mul, rotated)

    def add_samples(self, rotated: Tensor, weights: list[float]) -> None:
        """The other side of the samples must be whitened."""
        if self.is_rotated:
            grams = (self._blocks(rotated) @ self._blocks(rotated).mH).flatten(-3, -2)
        else:
            grams = torch.linalg.vector_norm(rotated, dim=-1, keepdim=True).square_()
        means = unstack(grams.div_(rotated.shape[-1]))
        torch._foreach_lerp_(self.stored("moment"), means, weights)

    def refresh(self) -> Tensor | None:
        """Make the factors' eigenvectors the new bases. Returns the change of basis U, if any."""
        if not self.is_rotated:
            return None
        moments, bases = stack(self.stored("moment")), stack(self.stored("basis"))
        factor = Factor(self._blocks(moments), self._blocks(bases))
        if (change := factor.refresh()) is None:
            return None
        values = factor.moment.diagonal(0, -2, -1).real
        is_unresolved = values <= RESOLUTION * values.amax(-1, keepdim=True)
        write_back(self.stored("moment"), moments)
        write_back(self.stored("basis"), bases)
        copy_all(self.stored("unresolved"), unstack(is_unresolved.flatten(-2).unsqueeze(-1)))
        return change

    def change_basis(self, change: Tensor, vectors: list[Tensor], variances: Tensor) -> None:
        """In place: express these in the basis that `refresh` has made."""
        for blocks in map(self._blocks, vectors):
            blocks.copy_(change.mH @ blocks)
        self._blocks(variances).copy_(change.abs().square_().mT @ self._blocks(variances))
        self.pool(variances)


class Rotation(Preconditioner):
    """SOAP's bases Q and P, for one stack."""

    # Rotating leaves rounding in entries that should be zero, which a smaller ε would magnify.
    epsilon = 1e-3

    def __init__(self, members: list[Weight], states: list[State], weights: list[Tensor]) -> None:
        super().__init__(members, states, weights)
        self._shape, self._precision = members[0].param.shape, members[0].options.precision
        self._matrix_shape = matrix_shape(members[0].kind, self._shape) or ()
        self._left, self._right = (Side(name, states) for name in SIDES)

    def into_basis(self, gradients: list[Tensor]) -> list[Tensor]:
        """QᴴGP."""
        g = self._matrices(gradients)
        self._may_move = self._movable_entries(g)
        with self._precision.users_products():
            return self._tensors(self._left.into_basis(self._right.into_basis(g.mT).mT))

    def out_of_basis(self, directions: list[Tensor]) -> list[Tensor]:
        """QDPᴴ, with D scaled up if it is wide and short."""
        d = self._matrices(directions)
        if min(self._left.block_length, self._right.block_length) >= SHORT_BLOCK:
            least_size = LEAST_SIZE * min(1, FULLY_RAISED_STEPS / self._members[0].iteration)
            least_norm = least_size * math.sqrt(d.shape[-2:].numel() * (1 + d.is_complex()))
            d *= (least_norm / torch.linalg.matrix_norm(d, keepdim=True)).clamp_(1, MOST_RAISED)
        with self._precision.users_products():
            half_way = self._right.out_of_basis(d.mT).mT
            return self._tensors(self._left.out_of_basis(half_way).mul_(self._may_move))

    def learn(self, gradients: list[Tensor]) -> list[Tensor]:
        """Update the factors, and now and then the bases. Returns |g|, pooled where unresolved.

        When a basis changes, the moments and the gradients are rotated into the new one in place.
        """
        self._add_samples(gradients)
        for name in SIDES:
            self._refresh_basis(name, gradients)
        g = self._matrices(gradients)
        squares = g.abs().square_().div_(2) if g.is_complex() else g.square()
        self._right.pool(self._left.pool(squares).mT)
        return self._tensors(squares.sqrt_())

    def _movable_entries(self, g: Tensor) -> Tensor:
        """The rotation spreads a step over all entries, but some without a gradient must stay.

        These are the ones that have never moved, as fixed entries, and those that are zero, as
        pruned ones. In a long vector, every entry without a gradient stays. Its basis rests on few
        samples, so an entry that seldom has a gradient would drift with the others.
        """
        if g.shape[-1] == 1 and g.shape[-2] > SHORT_BLOCK:
            return g != 0
        travel = [state["travel"] for state in self._states]
        return torch.logical_or(g, self._matrices(list(torch._foreach_mul(travel, self._weights))))

    def _add_samples(self, gradients: list[Tensor]) -> None:
        """Each side's factor takes in the gradients with their other side whitened."""
        is_costly = min(self._matrix_shape[-2:]) > SHORT_BLOCK
        if not (due := self._due(SAMPLE_INTERVAL * (2 if is_costly else 1), steps_per_interval=4)):
            return
        left, right = (Side(name, [self._states[i] for i in due]) for name in SIDES)
        g = self._matrices([gradients[i] for i in due])
        weights = [
            newest_weight(FACTOR_BETA**interval, self._members[i].gradient_scale.count // interval)
            for i, interval in due.items()
        ]
        for_left, for_right = right.whitened(g.mT).mT, left.whitened(g).mT
        left.add_samples(for_left, weights)
        right.add_samples(for_right, weights)

    def _refresh_basis(self, name: str, gradients: list[Tensor]) -> None:
        slowness = math.ceil(Side(name, self._states).block_length / SHORT_BLOCK)
        due = self._due(slowness * REFRESH_INTERVAL, steps_per_interval=1 if slowness > 1 else 2)
        states = [self._states[i] for i in due]
        if not due or (change := (side := Side(name, states)).refresh()) is None:
            return
        lists = [gradients[i] for i in due], *([state[key] for state in states] for key in MOMENTS)
        stacks = list(map(self._matrices, lists))
        g, m, v = stacks if name == "left" else (each.mT for each in stacks)
        side.change_basis(change, [g, m], v)
        for tensors, matrices in zip(lists, stacks, strict=True):
            write_back(tensors, matrices.view(len(tensors), *self._shape))
        self._left, self._right = (Side(each, self._states) for each in SIDES)  # they cache bases

    def _due(self, longest: int, steps_per_interval: int) -> dict[int, int]:
        """The members for which periodic work is due, each with its interval.

        A young basis rests on few gradients and is soon out of date, so intervals start at 1.
        """
        counts = (weight.gradient_scale.count for weight in self._members)
        intervals = (doubling_interval(count // steps_per_interval, longest) for count in counts)
        return {
            index: interval
            for index, interval in enumerate(intervals)
            if self._members[index].is_due(interval)
        }

    def _matrices(self, tensors: list[Tensor]) -> Tensor:
        return stack(tensors).reshape(len(tensors), *self._matrix_shape)

    def _tensors(self, matrices: Tensor) -> list[Tensor]:
        return unstack(matrices.reshape(len(matrices), *self._shape))
