"""The Riemannian Hessians of a batch of problems, and conjugate gradients for each of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..space.face import Face
from ..space.iterate import Iterate
from .snapshot import Snapshot

# An entry whose row of the Hessian is below this share of the largest may be in other units.
_SMALL_ROW = 1e-2
# Each round of scaling takes the root of the rows' spread. It estimates them from a few products.
_SCALING_ROUNDS, _PROBES = 8, 4
_SEED = 2_718_281


class Solution(NamedTuple):
    """For each problem, the iterate with the least residual.

    Attributes:
        is_flat: Whether the iteration ended at a direction with too little curvature.
    """

    vector: Tensor
    is_flat: Tensor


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
        self._generator = torch.Generator().manual_seed(_SEED)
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
        """It leaves torch's own random stream alone."""
        x = self.here.point.x
        values = torch.randn(len(x), dtype=x.dtype, generator=self._generator, device="cpu")
        return self.face.project(values.to(x.device))

    def solve(
        self,
        b: Tensor,
        tolerance: float,
        least_curvature: Tensor,
        most_steps: int,
        shift: float = 0,
    ) -> Solution:
        """Conjugate gradients for (A + shift·least_curvature)y = b. They need a few vectors.

        If A is singular and b is in its range, they never leave that range.
        """
        unit = self.spread(self.longest(b).clamp_min(self.space.tiny))  # keeps the squares in range
        r = p = b / unit
        y = best = torch.zeros_like(b)
        rr = least = first = self.inner(r, r)
        is_flat = torch.zeros_like(rr, dtype=torch.bool)
        for _ in range(most_steps):
            is_active = (rr > tolerance**2 * first) & ~is_flat
            if not is_active.any():
                break
            ap = self(p) + self.spread(shift * least_curvature) * p
            pap = self.inner(p, ap)
            is_flat = is_flat | is_active & ~(pap > least_curvature * self.inner(p, p))
            is_active &= ~is_flat
            alpha = self.spread((rr / pap).where(is_active, 0))
            y, r = y + alpha * p, r - alpha * ap
            previous, rr = rr, self.inner(r, r)
            p = r + self.spread((rr / previous).where(is_active, 0)) * p
            best, least = y.where(self.spread(rr < least), best), least.minimum(rr)
        return Solution(best * unit, is_flat)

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
