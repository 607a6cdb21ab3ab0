"""The Riemannian Hessians of a batch of problems, and conjugate gradients for each of them."""

from itertools import islice

import torch
from torch import Tensor

from ..linear.conjugate_gradients import conjugate_gradients, finite_quotient
from ..linear.random import RandomVectors
from ..space.face import Face
from ..space.iterate import Iterate
from .snapshot import Snapshot

# An entry whose row of the Hessian is below this share of the largest may be in other units.
_SMALL_ROW = 1e-2
# Each round of scaling takes the root of the rows' spread. It estimates them from a few products.
_SCALING_ROUNDS, _PROBES = 8, 4


class System:
    """A = D⁻¹·Hess f·D⁻¹ on the face of the bounds, where D makes the largest rows about 1.

    Vectors are flat, and hold all problems. The products are the trust region's exact ones.

    Attributes:
        scale: The diagonal of D. It is constant on each point of a curved manifold.
        sizes: Each plain entry's absolute value, and the natural size of each curved point.
        rows: An estimate of the norm of each row of A.
        accuracy: The relative error of a product.
    """

    def __init__(self, here: Iterate, snapshot: Snapshot) -> None:
        self.here, self.space, self.face = here, here.space, Face(here)
        self.snapshot, self.count = snapshot, len(snapshot.losses)
        self.accuracy = self.space.eps ** (1 if self.space.is_native else 2 / 3)
        self._random = RandomVectors()
        self._problem_of_entry = self._problems()
        x = here.point.x
        radii = torch.cat([x.new_full((block.size,), block.scale) for block in self.space.blocks])
        self.sizes = x.abs().where(self.space.is_plain, radii)
        self.scale = torch.ones_like(x)
        self.rows = self._equilibrate()

    def __call__(self, v: Tensor) -> Tensor:
        v = v / self.scale
        layout = self.space.layout
        product = self.snapshot.product(layout.tensors(self.space.decode(self.here.point, v)))
        return self.face.hessian(v, layout.gather(product)) / self.scale

    def tangent(self, euclidean: Tensor) -> Tensor:
        """D⁻¹ times the Riemannian gradient on the face, which is linear in the Euclidean one."""
        return self.face.project(self.face.hessian(0 * euclidean, euclidean)) / self.scale

    def lengths(self, v: Tensor) -> Tensor:
        """As the face's, but no problem's entries underflow beside larger ones."""
        unit = self.spread(self.largest(v.abs()).clamp_min(self.space.tiny))
        return v.abs().where(self.space.is_plain, unit * self.face.lengths(v / unit))

    def random_vector(self) -> Tensor:
        return self.face.project(self._random(self.scale))

    def solve(
        self, b: Tensor, tolerance: float, flat: Tensor, most_steps: int, shift: float = 0
    ) -> tuple[Tensor, Tensor]:
        """Solves (A + shift·flat)y = b. If A is singular and b is in its range, so is y.

        Returns the iterates with the least residuals, and which problems have ended at a
        direction with a curvature below `flat`.
        """
        unit = self.spread(self.longest(b).clamp_min(self.space.tiny))  # keeps the squares in range
        y = best = torch.zeros_like(b)
        least = first = self.inner(b / unit, b / unit)
        is_active, is_flat = first > 0, torch.zeros_like(first, dtype=torch.bool)

        def quotient(a: Tensor, b: Tensor) -> Tensor:
            return self.spread(finite_quotient(a, b).where(is_active, 0))

        steps = conjugate_gradients(
            lambda v: self(v) + self.spread(shift * flat) * v,
            b / unit,
            self.inner,
            quotient=quotient,
        )
        for p, curvature, square, next_square in islice(steps, most_steps):
            is_flat = is_flat | is_active & ~(curvature > flat * self.inner(p, p))
            is_active = is_active & ~is_flat
            y, is_best = y + quotient(square, curvature) * p, is_active & (next_square < least)
            best, least = y.where(self.spread(is_best), best), next_square.where(is_best, least)
            if not (is_active := is_active & (next_square > tolerance**2 * first)).any():
                break
        return best * unit, is_flat

    # One number for each problem.

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self._reduce(u * self.here.lower(v), "sum")

    def longest(self, v: Tensor) -> Tensor:
        """The largest length that the vector has at any point or plain entry."""
        return self.largest(self.lengths(v))

    def largest(self, entries: Tensor) -> Tensor:
        return self._reduce(entries, "amax")

    def spread(self, numbers: Tensor) -> Tensor:
        """Each problem's number at each of its entries."""
        return numbers if self.count == 1 else numbers[self._problem_of_entry]

    def _reduce(self, entries: Tensor, how: str) -> Tensor:
        if self.count == 1:
            return getattr(entries, how)(0, keepdim=True)
        return entries.new_zeros(self.count).scatter_reduce_(
            0, self._problem_of_entry, entries, how
        )

    def _problems(self) -> Tensor:
        """For each entry of a flat vector, the problem that it belongs to."""
        layout = self.space.layout
        indices = layout.tensors(self.here.point.x)
        for each in indices if self.count > 1 else ():
            index = torch.arange(self.count, device=layout.device).view(-1, *[1] * (each.ndim - 1))
            each.copy_(index * (1 + 1j) if each.is_complex() else index)
        return layout.gather(indices).long()

    def _equilibrate(self) -> Tensor:
        """Set the scale by Ruiz's method, for the entries in other units. Returns the rows' norms.

        Those have a small row, but not once each entry is measured by its own size. An entry along
        which the loss is flat has a small row either way, and keeps it.
        """
        rows = self._row_norms(1.0)
        is_in_other_units = (self._shares(rows) < _SMALL_ROW) & (rows > 0)
        if is_in_other_units.any():
            is_in_other_units &= self._shares(self._row_norms(self.sizes)) > _SMALL_ROW**2
        wanted = self.spread(self.largest(rows))
        for _ in range(_SCALING_ROUNDS):
            shares = rows / wanted
            is_off = is_in_other_units & (rows > 0) & (shares.log10().abs() > 1)  # not just noise
            if not is_off.any():
                break
            self.scale *= shares.sqrt().where(is_off, 1)
            rows = self._row_norms(1.0)
        largest = self.largest(rows)
        self.scale *= self.spread(largest.where(largest > 0, 1).sqrt())
        return self._shares(rows)

    def _shares(self, entries: Tensor) -> Tensor:
        return entries / self.spread(self.largest(entries).clamp_min(self.space.tiny))

    def _row_norms(self, units: Tensor | float) -> Tensor:
        """Those of units·A·units, from its products with random vectors."""
        norms = torch.zeros_like(self.scale)
        for _ in range(_PROBES):
            norms = norms.hypot(self.lengths(units * self(units * self.random_vector())))
        return norms / (_PROBES * self.face.sum_by_point(torch.ones_like(norms))).sqrt()
