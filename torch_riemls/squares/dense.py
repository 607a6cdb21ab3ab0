"""The model of a small problem, which is solved exactly from the QR factorization of [J r]."""

import numpy as np
from torch import Tensor

from ..linear.factorizations import triangular_factor
from ..linear.host import Array, every, norm, on_host, some, times
from .face import Face
from .model import RANK_MARGIN, Solution, reciprocal
from .residuals import Residuals

_NEWTON_STEPS = 6  # for the damping at which a step has the radius's length


class DenseModel:
    """A `Model` of R and c = Qᵀr from J = QR, so that ‖r + Jv‖² is ‖c + Rv‖² plus a constant.

    Attributes:
        accuracy: The relative error of J's columns; NaN for a member that has no Jacobian.
    """

    def __init__(self, residuals: Residuals) -> None:
        self._residuals, space = residuals, residuals.space
        self.upper = np.zeros((space.count, space.size, space.size))
        self.c = np.zeros((space.count, space.size))
        self.gradient = self.norms = np.zeros(self.c.shape)
        self.accuracy = np.full(space.count, np.nan)

    def update(self, which: Array, x: Tensor, values: Tensor, floor: Array | float) -> Array:
        residuals, rows = self._residuals, which.nonzero()[0]
        columns, accuracy = residuals.jacobian(x, values, floor, rows)
        factor = triangular_factor(columns)[:, :-1]
        if not every(np.isfinite(factor)):
            if residuals.uses_broadcasts:  # differences may yet be finite
                return self.update(which, x, residuals.stop_broadcasts(x), floor)
            is_finite, which = np.isfinite(factor).all((1, 2)), which.copy()
            which[rows], rows, factor = is_finite, rows[is_finite], factor[is_finite]
            accuracy = np.broadcast_to(accuracy, is_finite.shape)[is_finite]
        at = slice(None) if len(rows) == len(which) else rows
        self.upper[at], self.c[at], self.accuracy[at] = factor[..., :-1], factor[..., -1], accuracy
        self.gradient, self.norms = (self.c[:, None] @ self.upper)[:, 0], norm(self.upper, 1)
        return which

    def norms_on(self, face: Face) -> Array:
        return norm(self.upper @ face.matrices[1], 1)

    def solve(
        self, face: Face, scale: Array, radius: Array, size: Array, offset: Tensor | None = None
    ) -> Solution:
        c = self.c if offset is None else self.c + times(self.upper, on_host(offset))
        units, eps = reciprocal(scale), self._residuals.eps
        upper, c = on_face(face, self.upper, c, units)
        # Mostly Gauss and Newton's step will do, and costs far less than singular values.
        w, is_regular = solve_triangular(upper, c[..., None], eps ** (1 / 3))
        w, remaining = w[..., 0], (norm(c) / size) ** 2
        length, predicted = norm(w), remaining.copy()
        if some(rows := (radius > 0) & ~(is_regular & (length <= radius))):
            found = _damped(upper[rows], c[rows], radius[rows], size[rows], eps)
            w[rows], length[rows], predicted[rows], remaining[rows] = found
        v = w * -units
        v = v if face.is_whole else times(face.matrices[0], v)
        return Solution(v, length, predicted, remaining)

    def decrease(self, change: Tensor, size: Array) -> Array:
        image = times(self.upper, on_host(change))
        return -((2 * self.c + image) * image).sum(-1) / size**2


def on_face(face: Face, upper: Array, c: Array, units: Array) -> tuple[Array, Array]:
    """R and c for the unknowns v/units. Further rows hold what is not in the face at zero."""
    if face.is_whole:
        return upper * units[:, None], c
    projector, embedding = face.matrices
    inside, outside = upper @ embedding * units[:, None], np.eye(c.shape[1]) - projector
    whole = np.block([[inside, c[..., None]], [outside, np.zeros((*c.shape, 1))]])
    factor = np.asarray(np.linalg.qr(np.nan_to_num(whole, posinf=0, neginf=0), "r"))
    return factor[:, :-1, :-1], factor[:, :-1, -1]


def solve_triangular(upper: Array, sides: Array, least: Array | float) -> tuple[Array, Array]:
    """R⁻¹·sides, and for whom that holds: those whose pivots are all above `least`."""
    is_regular = abs(upper.diagonal(0, 1, 2)).min(-1) > least
    if not every(is_regular):
        upper = np.where(is_regular[:, None, None], upper, np.eye(upper.shape[-1]))
    return np.linalg.solve(upper, sides), is_regular


def _damped(matrix: Array, vector: Array, radius: Array, size: Array, eps: float) -> Solution:
    """w = (AᵀA + λI)⁻¹Aᵀc, with the least λ ≥ 0 for which ‖w‖ ≤ radius.

    1/‖w‖ is concave and almost linear in λ, so Newton's method approaches the root from below, and
    quickly (Moré, The Levenberg-Marquardt algorithm: implementation and theory, 1978).
    """
    left, values, right = np.linalg.svd(np.nan_to_num(matrix, posinf=0, neginf=0))
    values, c = values.T, (vector[:, None] @ left)[:, 0].T  # the members are on the last axis
    is_kept = values > RANK_MARGIN * eps * values[0]
    values, c, radius = np.where(is_kept, values, 1), c * is_kept / size, radius / size
    slopes, squares = values * c, values**2
    damping = np.fmax((abs(slopes) / radius - squares).max(0), 0)
    for _ in range(_NEWTON_STEPS):
        shares = (slopes / (squares + damping) / radius) ** 2
        total = shares.sum(0)
        damping += np.fmax((total**0.5 - 1) * total / (shares / (squares + damping)).sum(0), 0)
    w = slopes / (squares + damping)
    predicted = ((2 * c - values * w) * values * w).sum(0)
    step = ((w * size).T[:, None] @ right)[:, 0]
    return Solution(step, norm(step), predicted, (c**2).sum(0))
