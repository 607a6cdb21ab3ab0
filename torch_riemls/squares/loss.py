"""The loss ½Σs²ρ(r²/s²) of the residuals r, with SciPy's choices of ρ and the scale s."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import arguments
from ..linear.host import Array, beside, on_host
from ..linear.jacobian import safe_norm

# Each takes z = r²/s². It returns ρ(z), the slope ρ′(z), and the curvature ρ′(z) + 2zρ″(z).
_Rho = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


def _huber(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    is_inlier, root = z <= 1, z.clamp_min(1).sqrt()
    return z.where(is_inlier, 2 * root - 1), 1 / root, is_inlier.to(z.dtype)


def _soft_l1(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    root = (1 + z).sqrt()
    return 2 * z / (root + 1), 1 / root, root**-3  # 2(root − 1) would cancel


def _cauchy(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    slope = 1 / (1 + z)
    return z.log1p(), slope, (1 - z) * slope * slope


def _arctan(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    slope = 1 / (1 + z * z)
    return z.atan().masked_fill(z.isinf(), torch.nan), slope, (4 * slope - 3) * slope


_ROBUST: dict[str, _Rho] = {
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


class Loss:
    """With `robust=None`, the plain ½Σr²."""

    def __init__(self, robust: str | None, scale: float) -> None:
        self._scale = arguments.number("scale", scale)
        self._rho = None if robust is None else _ROBUST[arguments.choice("robust", robust, _ROBUST)]
        self.is_robust = robust is not None
        if robust is None and scale != 1:
            raise ValueError(
                "scale is the size of residual at which a robust loss sets in, so it needs "
                'robust=, such as "huber". To weight the residuals, divide them in your function.'
            )

    def size(self, residuals: Tensor) -> Array:
        """√(2·loss), which stays in the dtype's range where the loss itself would not."""
        if self._rho is None:
            return on_host(safe_norm(residuals, 1))
        values = self._rho((residuals / self._scale).square_())[0]
        return on_host(values.sum(-1)) ** 0.5 * self._scale

    def weighted(self, residuals: Tensor, floor: Array | float) -> tuple[Tensor, Tensor | None]:
        """r̃ and w such that ½‖r̃ + w∘Jv‖² has the loss's gradient and Gauss-Newton curvature.

        That is the correction of Triggs et al. (Bundle adjustment, 2000, section 4.3). An outlier's
        curvature can be zero or negative, so it is kept above `floor` times its slope. With the
        floor 1 this is iteratively reweighted least squares.
        """
        if self._rho is None:
            return residuals, None
        _, slope, curvature = self._rho((residuals / self._scale).square_())
        least = slope * (floor if isinstance(floor, float) else beside(slope, floor[:, None]))
        weights = curvature.maximum(least).sqrt_().clamp_min_(torch.finfo(slope.dtype).tiny)
        return residuals * slope / weights, weights
