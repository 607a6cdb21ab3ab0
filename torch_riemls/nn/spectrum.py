"""A parametrization of the matrices whose rank, singular values or eigenvalues are limited.

It has two building blocks. YYᴴ is any positive semidefinite matrix, and the top rows of a matrix
with orthonormal columns are any matrix of spectral norm at most 1. With r the rank, U and V of r
orthonormal columns, and the limits a and b, a tall or square weight is

    YVᴴ               with ‖Y‖ ≤ b,           if only an upper limit is set on singular values;
    U(aI + YYᴴ)Vᴴ     with ‖Y‖² ≤ b − a,      if a lower one is;
    V(aI + YYᴴ)Vᴴ     likewise,               if it is symmetric.

V is left out where it adds nothing. The plainer U·diag(d)·Vᴴ with d between bounds has false
minima: the vectors of values that share a bound get no gradient among themselves. Here such a
point is a saddle (Levin, Kileel and Boumal, "The effect of smooth parametrizations on nonconvex
optimization landscapes", Math. Program. 209, 2025).
"""

import math
from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor, nn

from ..manifolds.orthonormal import ComplexStiefel
from ..precision import FullPrecision, working_dtype
from ..space.spectra import MARGIN_POWER
from .points import check_finite


class Spectrum(nn.Module):
    """Computes a weight from its factors: Y, and then U and V where they exist.

    Args:
        lower: For singular values, 0 means that there is none.
    """

    def __init__(
        self, shape: Sequence[int], rank: int, lower: float, upper: float, symmetric: bool
    ) -> None:
        super().__init__()
        self.shape, self.rank, self.symmetric = tuple(shape), rank, symmetric
        self.lower, self.upper = lower, upper
        rows, columns = shape[0], math.prod(shape[1:])
        self._is_wide = rows < columns
        # The values lie at ±YYᴴ from this limit. One of zero is best, since it needs no V.
        self._is_from_upper = symmetric and (upper == 0 or lower == -math.inf)
        self._anchor = upper if self._is_from_upper else lower
        self._has_u = not symmetric and lower > 0
        self._has_v = rank < min(rows, columns) and not (symmetric and self._anchor == 0)
        self._is_linear = not (self._has_u or symmetric) or math.isinf(self._anchor)
        self._y_norm = upper if self._is_linear else math.sqrt(upper - lower)

    @property
    def limits(self) -> tuple[int, float, float, bool]:
        return self.rank, self.lower, self.upper, self.symmetric

    def manifolds(self, is_complex: bool) -> list[geoopt.Manifold]:
        """One for each factor. That of Y tells `space/spectra.py` which rows vanish on a limit."""
        stiefel = ComplexStiefel if is_complex else geoopt.EuclideanStiefel
        of_y, rows = geoopt.Euclidean(), [] if self._is_linear else [slice(None)]
        if self._y_norm < math.inf:
            of_y, rows = stiefel(), [slice(-self.rank, None)] + [slice(-self.rank)] * len(rows)
        of_y.vanishing_rows = rows
        return [of_y] + [stiefel() for _ in range(self._has_u + self._has_v)]

    def forward(self, y: Tensor, *frames: Tensor) -> Tensor:
        # Either way a new tensor, since code that initializes a weight writes to it.
        y = self._y_norm * y[: -self.rank] if self._y_norm < math.inf else y.clone()
        matrix = y
        if not self._is_linear:
            matrix = y @ (-y if self._is_from_upper else y).mH
            matrix = matrix + self._anchor * torch.eye(len(y), dtype=y.dtype, device=y.device)
        if self._has_u or (self.symmetric and self._has_v):
            matrix = frames[0] @ matrix
        if self._has_v:
            matrix = matrix @ frames[-1].mH
        if self.symmetric:
            matrix = (matrix + matrix.mH) / 2
        return (matrix.mT if self._is_wide else matrix).reshape(self.shape).contiguous()

    def right_inverse(self, weight: Tensor) -> list[Tensor]:
        """The factors of the nearest valid matrix in the Frobenius norm."""
        if weight.shape != self.shape:
            raise ValueError(
                f"constrain_spectrum holds a weight of the shape {self.shape}, not "
                f"{tuple(weight.shape)}. Call unconstrain first."
            )
        check_finite(weight, "The weight")
        matrix = weight.detach().flatten(1).to(working_dtype(weight.dtype))
        with FullPrecision(weight.device):
            left, values, right = self._decomposition(matrix.mT if self._is_wide else matrix)
            factors = self._factors(left, values, right)
        return [f.resolve_conj().to(weight.dtype).contiguous() for f in factors]

    def _decomposition(self, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The nearest valid matrix as left·diag(values)·rightᴴ, with `rank` values."""
        if self.symmetric:
            values, left = torch.linalg.eigh((matrix + matrix.mH) / 2)
            right = left
        else:
            left, values, right = torch.linalg.svd(matrix, full_matrices=False)
            right = right.mH
        limited = values.clamp(self.lower, self.upper)
        gains = values.square() - (values - limited).square()  # of keeping a value over dropping it
        kept = gains.topk(self.rank).indices
        return left[:, kept], limited[kept], right[:, kept]

    def _factors(self, left: Tensor, values: Tensor, right: Tensor) -> list[Tensor]:
        margin = torch.finfo(values.dtype).eps ** MARGIN_POWER
        # The basis of the small matrix in the middle: V's own, or without a V the weight's.
        basis = right
        if self._has_v:
            basis = torch.eye(self.rank, dtype=left.dtype, device=left.device)
        frames = [left @ basis.mH] * self._has_u + [right] * self._has_v
        if not self._is_linear:
            size = values.abs().amax()
            values = (values - self._anchor).abs().maximum(margin * size.where(size > 0, 1)).sqrt()
        y_left = left if self._is_linear and not self.symmetric else basis
        y_right = basis if len(basis) == self.rank else torch.eye(self.rank).to(basis)
        if self._y_norm == math.inf:
            return [y_left * values @ y_right.mH, *frames]
        cosines = (values / self._y_norm).nan_to_num(0.0).clamp_max(1 - margin)
        sines = ((1 - cosines) * (1 + cosines)).sqrt()
        return [torch.cat([y_left * cosines, y_right * sines]) @ y_right.mH, *frames]

    def extra_repr(self) -> str:
        return "rank={}, lower={}, upper={}, symmetric={}".format(*self.limits)
