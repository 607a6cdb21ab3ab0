"""The model of a small problem: the whole Hessian, factorized in float64 on the host."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linear import scaling
from ..linear.hessian import Hessian, NoHessian
from ..linear.host import Array, beside, on_host
from ..space.face import Face
from .model import LONGEST_MOVE, Model, Solution
from .subproblem import minimize_in_ball

# The steps of finite differences depend on the Hessian. So it is measured again while it calls for
# steps that differ by this factor from those that gave it.
_RESPACING, _MOST_PASSES = 30, 5
_ERROR_MARGIN = 10  # an eigenvalue within this many times its expected error may be zero
_SLIGHT = 1e-2  # a negative eigenvalue within this fraction of its level may come from a valley
# Beside a saddle Newton's step is tiny, so a line search gets a direction of at least this length.
_LEAST_LENGTH = 0.1


class HessianMatrix:
    """The Hessian in an orthonormal basis of its face. It updates the Hessian's `scale`."""

    def __init__(self, hessian: Hessian, checks_autograd: bool) -> None:
        self._hessian = hessian
        self.basis = hessian.face.basis()
        self.dual = hessian.here.lower(self.basis) if len(self.basis) else self.basis
        for _ in range(_MOST_PASSES):
            was_exact, reach = hessian.is_exact, None if hessian.is_exact else hessian.spacing.reach
            self._measure()
            if checks_autograd and was_exact:
                hessian.check_autograd()
            if hessian.is_exact or hessian.products_left < len(self.basis):
                break
            if reach is not None and _are_alike(reach, hessian.spacing.reach):
                break
        if hessian.is_exact != was_exact or not self.matrix.isfinite().all():
            raise NoHessian
        hessian.discount_rounding()

    def _measure(self) -> None:
        hessian, face = self._hessian, self._hessian.face
        products = torch.empty_like(self.basis)
        for row, v in zip(products, self.basis, strict=True):
            row.copy_(hessian(v))
        matrix = products @ self.dual.T
        self.matrix = (matrix + matrix.T) / 2
        weights = self.basis * self.dual
        total = face.sum_by_point(scaling.diagonal_of(self.matrix) @ weights)
        hessian.scale = (total / face.sum_by_point(weights.sum(0))).sqrt().nan_to_num(0, 0, 0)


def _are_alike(old: Tensor, new: Tensor) -> bool:
    return bool((old / new).log().abs().amax() < math.log(_RESPACING))


def at_rows(basis: Tensor, by_point: Tensor) -> Array:
    """For each row of a basis, the value at the point that it moves."""
    return on_host(by_point[basis.abs().argmax(1)])


class Spectrum(NamedTuple):
    """The Hessian in scaled coordinates.

    Attributes:
        axes: The eigenvectors, scaled back to components in the basis, as columns.
        levels: The curvature that the diagonal alone gives each axis. Errors are relative to it.
        errors: Eigenvalues within these may be zero.
    """

    values: Array
    axes: Array
    levels: Array
    errors: Array


def spectrum(matrix: Array, root: Array, scale: Array, accuracy: float) -> Spectrum:
    """Of rootᵀ·matrix·root. A vector `root` stands for a diagonal matrix."""
    scaled = matrix * np.outer(root, root) if root.ndim == 1 else root.T @ matrix @ root
    if not np.isfinite(scaled).all():
        raise NoHessian
    values, axes = np.linalg.eigh(scaled)
    axes = root[:, None] * axes if root.ndim == 1 else root @ axes
    levels = scale**2 @ axes**2
    of_eigh = np.finfo(np.float64).eps * np.abs(values).max()
    return Spectrum(values, axes, levels, _ERROR_MARGIN * accuracy * levels + of_eigh)


class DenseModel(Model):
    """Solves the subproblem exactly. Each entry may move in proportion to its size.

    Args:
        peak_scale: The largest scale seen so far. With it, an entry whose curvature fades cannot
            run off along a plateau (Moré, "The Levenberg-Marquardt algorithm", 1978).
    """

    def __init__(self, hessian: Hessian, checks_autograd: bool, peak_scale: Tensor | None):
        super().__init__(hessian)
        self._whole = HessianMatrix(hessian, checks_autograd)
        self.peak_scale = hessian.scale
        if peak_scale is not None:
            self.peak_scale = peak_scale.maximum(hessian.scale)
        self.widths = scaling.relative_widths(self.face, self.peak_scale)
        self.largest_radius = LONGEST_MOVE * math.sqrt(len(self._whole.basis))
        self._spectrum: Spectrum | None = None

    def product(self, v: Tensor) -> Tensor:
        return (self._whole.matrix @ (self._whole.dual @ v)) @ self._whole.basis

    def _on(self, face: Face) -> tuple[Tensor, Array]:
        """A basis of the face, and the Hessian in it."""
        whole = self._whole
        if face is self.face:
            return whole.basis, on_host(whole.matrix)
        basis = face.basis()
        change = basis @ whole.dual.T
        return basis, on_host(change @ whole.matrix @ change.T)

    @np.errstate(all="ignore")
    def solve(self, face: Face, gradient: Tensor, radius: float) -> Solution:
        basis, matrix = self._on(face)
        if not len(basis):
            return Solution(torch.zeros_like(gradient), 0.0, 0.0, True)
        scale = at_rows(basis, scaling.positive(self.hessian.scale))
        eigen = self._spectrum if face is self.face else None
        eigen = eigen or spectrum(matrix, self._root(basis), scale, self.hessian.accuracy)
        if face is self.face:
            self._spectrum = eigen
        slopes = on_host(basis @ self.here.lower(gradient)) @ eigen.axes
        # Along a flat direction, a slope that is only rounding would call for a long step.
        scaled_size = math.hypot(*at_rows(basis, self.hessian.scale * scaling.sizes(face)))
        rounding = _ERROR_MARGIN * face.space.eps * np.sqrt(eigen.levels) * scaled_size
        # An error δ in the matrix can tilt its eigenvectors by √δ, which mixes their slopes.
        rounding += _ERROR_MARGIN * math.sqrt(self.hessian.accuracy) * math.hypot(*slopes)
        is_flat = np.abs(eigen.values) <= eigen.errors
        slopes[is_flat & (np.abs(slopes) <= rounding)] = 0
        values = np.where(is_flat, np.abs(eigen.values), eigen.values)
        step, is_newton = _minimize(values, eigen.levels, is_flat, slopes, radius)
        vector = beside(basis, eigen.axes @ step) @ basis
        curvature = float(values @ step**2)
        return Solution(vector, curvature, float(np.linalg.norm(step)), is_newton)

    def _root(self, basis: Tensor) -> Array:
        """R with RRᵀ = WPW."""
        widths = at_rows(basis, self.widths)
        if self.precondition is None:
            return widths
        images = torch.stack([self.precondition(self.here.point, v) for v in basis])
        matrix = on_host(images @ self.here.lower(basis).T)
        try:
            return widths[:, None] * np.linalg.cholesky((matrix + matrix.T) / 2)
        except np.linalg.LinAlgError:
            raise NoHessian from None

    @np.errstate(all="ignore")
    def negative_curvature(self, face: Face) -> tuple[Tensor, float] | None:
        basis, matrix = self._on(face)
        if not len(basis):
            return None
        scale = at_rows(basis, scaling.positive(self.hessian.scale))
        eigen = spectrum(matrix, 1 / scale, scale, self.hessian.accuracy)
        if not eigen.values[0] < -eigen.errors[0]:
            return None
        return beside(basis, eigen.axes[:, 0]) @ basis, float(eigen.values[0])


def _minimize(
    values: Array, levels: Array, is_flat: Array, slopes: Array, radius: float
) -> tuple[Array, bool]:
    """The step in the eigenbasis, and whether it is Newton's.

    Beside a curved valley of minimizers, as a symmetry makes, some eigenvalues are negative by
    about the gradient's norm. Following them to the boundary would spoil the fast convergence, so
    the step treats them as positive, and as large as that norm.
    """
    slope = math.hypot(*slopes)
    is_convex = np.all(-values <= np.minimum(_SLIGHT * levels, slope / _SLIGHT))
    convex = np.where(values < 0, np.maximum(-values, slope), values)
    if radius == math.inf:
        is_linear = is_flat & (np.abs(slopes) > values)
        step = -np.where(is_linear | (slopes == 0), np.sign(slopes), slopes / convex)
        if is_convex:
            return step, not is_linear.any()
        radius = max(math.hypot(*step), _LEAST_LENGTH)
    elif is_convex:
        step, is_inside = minimize_in_ball(convex, slopes, radius)
        if is_inside:
            return step, True
    return minimize_in_ball(values, slopes, radius)
