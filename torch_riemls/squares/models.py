"""The linear model ‖r + Jv‖ of the residuals, and its minimum within a trust region ‖Dv‖ ≤ Δ."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..each.isolation import Refusal
from ..each.space import Points
from ..geometry.base import row_dot
from ..linear.factorizations import triangular_factor, triangular_inverse
from ..linear.jacobian import Products, transposed_product
from .face import Face
from .residuals import Residuals
from .rows import Array, column, norm, read

# A singular value below this many times eps of the largest is rounding.
_RANK_MARGIN = 10
_NEWTON_STEPS = 6  # for the damping at which a step has the radius's length

# Random products from which the norms of the columns are estimated.
_PROBES = 16
_NONLINEAR = 0.01
_FEWEST_CG_STEPS, _MOST_CG_STEPS = 10, 1000
# CG stops when its last step, times their number, gains this share of what all have gained (Nash
# and Sofer, 1990), or when the gradient of the model has fallen by the second factor, or to
# its rounding.
_FORCING, _REDUCTION = 0.1, 1e-5


class Solution(NamedTuple):
    """Decreases are shares of the loss."""

    v: Tensor
    length: Array
    predicted: Array
    remaining: Array
    """The decrease without a trust region; `inf` if it is unknown."""


class Model(ABC):
    """Of each member, at its accepted point."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals, self._space = residuals, residuals.space

    @property
    @abstractmethod
    def gradient(self) -> Tensor:
        """Jᵀr, by the parameters' entries."""

    @property
    @abstractmethod
    def sketch(self) -> Tensor:
        """A stack of rows whose columns have the norms of J's, or about those."""

    @abstractmethod
    def update(
        self, which: Array, points: Points, values: Tensor, r: Tensor, weights: Tensor | None
    ) -> Array:
        """Move these members to the last evaluation. Returns those whose Jacobian is finite there.

        Args:
            values: Its residuals, with their graph. `r` and `weights` are from `Loss.weighted`.
        """

    @abstractmethod
    def solve(
        self, face: Face, scale: Tensor, radius: Array, size: Array, offset: Tensor | None = None
    ) -> Solution:
        """Minimize ‖r + J(offset + v)‖ over the v in the face with ‖scale∘v‖ ≤ radius.

        Args:
            scale: An entry for which it is zero does not move.
            radius: Zero for a member that needs no step.
            size: √(2·loss).
            offset: A change of the parameters' entries.
        """

    @abstractmethod
    def _residuals_and_image(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """r and J·change, or their images under one isometry."""

    def decrease(self, change: Tensor, size: Array) -> Array:
        """The share of the loss that this change of the parameters' entries is expected to gain."""
        r, image = (each / column(size, change) for each in self._residuals_and_image(change))
        return -read(row_dot(2 * r + image, image))[0]


def reciprocal(scale: Tensor) -> Tensor:
    return scale.reciprocal().nan_to_num_(posinf=0.0)


class Factor:
    """R and c = Qᵀr from J = QR, so that ‖r + Jv‖² is ‖c + Rv‖² plus a constant.

    Args:
        whole: The triangular factor of [J r].
        accuracy: The relative error of J's columns; NaN for a member that has no Jacobian.
    """

    def __init__(self, whole: Tensor, accuracy: Array) -> None:
        self.whole, self.accuracy = whole, accuracy
        self.upper, self.c = whole[:, :-1, :-1], whole[:, :-1, -1]
        self.sketch = self.upper.transpose(0, 1)

    @cached_property
    def gradient(self) -> Tensor:
        return torch.linalg.vecdot(self.upper, self.c.unsqueeze(-1), dim=1)

    def on_face(self, face: Face, units: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        """R and c for the unknowns v/units. Further rows hold what is not in the face at zero."""
        if face.is_whole:
            return self.upper * units.unsqueeze(1), c
        axes = face.axes()
        inside = (face.pull_back(self.sketch) * units).permute(1, 2, 0)
        outside = (axes - face.project(axes)).transpose(0, 1)
        last = torch.cat([c, torch.zeros_like(c)], -1).unsqueeze(1)
        factor = triangular_factor(torch.cat([torch.cat([inside, outside], -1), last], 1))
        return factor[:, :-1, :-1], factor[:, :-1, -1]


class DenseModel(Model):
    """Solves exactly, from the `Factor` of the whole Jacobian."""

    def __init__(self, residuals: Residuals) -> None:
        super().__init__(residuals)
        count, side = self._space.count, self._space.size + 1
        self.factor = Factor(residuals.first.new_zeros(count, side, side), np.full(count, np.nan))

    @property
    def gradient(self) -> Tensor:
        return self.factor.gradient

    @property
    def sketch(self) -> Tensor:
        return self.factor.sketch

    def update(
        self, which: Array, points: Points, values: Tensor, r: Tensor, weights: Tensor | None
    ) -> Array:
        residuals, old = self._residuals, self.factor
        rows = None if which.all() else column(which.nonzero()[0], r)[:, 0]
        while True:  # twice at most
            jacobian, accuracy = residuals.jacobian(points, values, which)
            whole = jacobian.factor(r, weights, rows)
            is_finite = np.isfinite(read(whole.sum((1, 2)).unsqueeze(-1))[0])
            if is_finite.all() or not residuals.uses_broadcasts:
                break
            values = residuals.stop_broadcasts(points.x)
        which = which.copy()
        which[which] = is_finite
        if not which.all():
            whole = whole if rows is None else old.whole.index_copy(0, rows, whole)
            whole = torch.where(column(which, r).unsqueeze(-1), whole, old.whole)
        self.factor = Factor(whole, np.where(which, accuracy, old.accuracy))
        return which

    def solve(
        self, face: Face, scale: Tensor, radius: Array, size: Array, offset: Tensor | None = None
    ) -> Solution:
        c = self.factor.c if offset is None else torch.add(*self._residuals_and_image(offset))
        units, eps = reciprocal(scale), self._residuals.eps
        upper, c = self.factor.on_face(face, units, c)
        # Mostly Gauss and Newton's step will do, and costs far less than singular values.
        inverse = triangular_inverse(upper)
        w = torch.linalg.vecdot(inverse, c.unsqueeze(1))
        length, gain, condition = read(norm(w), norm(c), norm(inverse.flatten(1)))
        predicted, remaining = (gain / size) ** 2, (gain / size) ** 2
        needs_damping = (radius > 0) & ~((length <= radius) & (condition < eps**-0.5))
        if needs_damping.any():
            rows = needs_damping.nonzero()[0]
            index = column(rows, w)[:, 0]
            found = _damped(upper[index], c[index], radius[rows], size[rows], eps)
            w[index], length[rows], predicted[rows], remaining[rows] = found
        return Solution(face.project(w.mul_(units).neg_()), length, predicted, remaining)

    def _residuals_and_image(self, change: Tensor) -> tuple[Tensor, Tensor]:
        return self.factor.c, torch.linalg.vecdot(self.factor.upper, change.unsqueeze(1))


def _damped(matrix: Tensor, vector: Tensor, radius: Array, size: Array, eps: float) -> Solution:
    """w = (AᵀA + λI)⁻¹Aᵀc, with the least λ ≥ 0 for which ‖w‖ ≤ radius.

    1/‖w‖ is concave and almost linear in λ, so Newton's method approaches the root from below, and
    quickly (Moré, The Levenberg-Marquardt algorithm: implementation and theory, 1978).
    """
    left, singular, right = torch.linalg.svd(matrix.nan_to_num(0, 0, 0))
    values, c = np.split(read(singular, (vector.unsqueeze(1) @ left).squeeze(1)), 2)
    is_kept = values > _RANK_MARGIN * eps * values[0]
    values, c, radius = np.where(is_kept, values, 1), c * is_kept / size, radius / size
    slopes, squares = values * c, values**2
    damping = np.fmax((abs(slopes) / radius - squares).max(0), 0)
    for _ in range(_NEWTON_STEPS):
        shares = (slopes / (squares + damping) / radius) ** 2
        total = shares.sum(0)
        damping += np.fmax((total**0.5 - 1) * total / (shares / (squares + damping)).sum(0), 0)
    w = slopes / (squares + damping)
    predicted = ((2 * c - values * w) * values * w).sum(0)
    step = torch.as_tensor((w * size).T[:, None], dtype=right.dtype, device=right.device) @ right
    return Solution(step.squeeze(1), np.linalg.norm(w, axis=0) * size, predicted, (c**2).sum(0))


class IterativeModel(Model):
    """Forms no matrix, and solves by conjugate gradients on the normal equations (CGLS).

    They stop at the region's edge (Steihaug, 1983). Each of their steps takes two backward passes.
    """

    def __init__(self, residuals: Residuals) -> None:
        super().__init__(residuals)
        residuals.first = residuals.stop_broadcasts(residuals.start.x)
        self._gradient = torch.zeros_like(residuals.start.x)
        self._sketch = self._gradient.expand(_PROBES, -1, -1)
        self._r = self._weights = torch.zeros_like(residuals.first)

    @property
    def gradient(self) -> Tensor:
        return self._gradient

    @property
    def sketch(self) -> Tensor:
        return self._sketch

    def update(
        self, which: Array, points: Points, values: Tensor, r: Tensor, weights: Tensor | None
    ) -> Array:
        weights = torch.ones_like(r) if weights is None else weights

        def product(y: Tensor) -> Tensor:
            return transposed_product(values, self._space, weights * y)

        probes = self._residuals.random(r.expand(_PROBES, -1, -1)).div_(_PROBES**0.5)
        sketch, gradient = torch.stack(list(map(product, probes))), product(r)
        # A parameter without effect, such as a bias before BatchNorm, has a column of rounding
        # errors. It would pass for one in huge units, but its products are not linear.
        for mixture in self._residuals.random(r.new_empty(2, _PROBES)):
            error = product(torch.tensordot(mixture, probes, 1)) - torch.tensordot(
                mixture, sketch, 1
            )
            sketch *= ~(error.abs() > _NONLINEAR * norm(sketch, 0))
        which = which & np.isfinite(read(sketch.sum((0, 2)).unsqueeze(-1))[0])
        mask = column(which, r)
        self._gradient = torch.where(mask, gradient, self._gradient)
        self._sketch = torch.where(mask, sketch, self._sketch)
        self._r, self._weights = r.where(mask, self._r), weights.where(mask, self._weights)
        return which

    def _linearize(self, points: Points, units: Tensor, wanted: Tensor) -> None:
        """Each trial overwrites the parameters, and so spoils the graph of the accepted points."""
        residuals = self._residuals
        self._values, y = residuals.at(points.x), residuals.random(self._r)
        self._products = Products(self._values, self._space, y)
        lengths = (units * norm(self._r)).minimum(points.x.abs().clamp_min(1))
        image = self._products(v := residuals.random(units) * lengths)
        error = (row_dot(y, image) - row_dot(self._products.probe_product, v)).abs()
        if not ((error <= residuals.eps**0.25 * norm(image)) | ~wanted).all():
            residuals.check_independence(self._values)
            raise Refusal(
                "This problem is too large for a dense Jacobian, and autograd gives no right "
                "products with it: an operation in residual_fn has no second derivative, as in "
                "compiled code or a custom Function. Write it in torch's own operations, or give "
                "the sum of squares to minimize."
            )

    def _residuals_and_image(self, change: Tensor) -> tuple[Tensor, Tensor]:
        return self._r, self._weights * self._products(change)

    def solve(
        self, face: Face, scale: Tensor, radius: Array, size: Array, offset: Tensor | None = None
    ) -> Solution:
        units, edge, sizes = reciprocal(scale), column(radius / size, scale), column(size, scale)
        is_active, eps = edge > 0, self._residuals.eps
        if offset is None:
            self._linearize(face.points, units, is_active)

        def downhill(r: Tensor) -> Tensor:
            slopes = transposed_product(self._values, self._space, self._weights * r)
            return face.pull_back(slopes).mul_(-units)

        r = (self._r if offset is None else torch.add(*self._residuals_and_image(offset))) / sizes
        direction = downhill(r)
        square = row_dot(direction, direction)
        least_square = (_REDUCTION**2 * square).clamp_min_((_RANK_MARGIN * eps) ** 2)
        w, total, is_cut = torch.zeros_like(direction), torch.zeros_like(sizes), ~is_active
        for count in range(1, _MOST_CG_STEPS + 1):
            is_active = is_active & (square > least_square)
            if not is_active.any():
                break
            _, image = self._residuals_and_image(face.embed(direction * units))
            curvature, to_edge = row_dot(image, image), _step_to_edge(w, direction, edge)
            step = (square / curvature).minimum(to_edge).where(is_active, 0)
            gain = (step * (2 * square - step * curvature)).where(is_active, 0)
            w, r = w.where(~is_active, w + step * direction), r + step * image
            total, is_cut = total + gain, is_cut | (is_active & (step == to_edge))
            # A gain that would pass for convergence must be the whole one.
            goes_on = (count * gain > _FORCING * total) | (total < eps)
            is_active &= ~is_cut & (goes_on | (count < _FEWEST_CG_STEPS))
            slopes, last_square = downhill(r), square
            square = row_dot(slopes, slopes)
            direction = slopes + square / last_square * direction
        figures = read(norm(w) * sizes, total, total.masked_fill(is_cut, math.inf))
        return Solution(face.project(w * sizes * units), *figures)


def _step_to_edge(w: Tensor, direction: Tensor, radius: Tensor) -> Tensor:
    """The t ≥ 0 with ‖w + t·direction‖ = radius."""
    length = norm(direction)
    along, room = row_dot(w, direction) / (length * radius), 1 - (norm(w) / radius).square()
    return ((along.square() + room.clamp_min(0)).sqrt() - along) * radius / length
