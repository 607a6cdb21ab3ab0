"""How far a weight's values are from a manifold, and the nearest that are on it."""

import geoopt
import torch
from torch import Tensor

from ..geometry.adapted.adapter import TOLERANCE, is_rounded_point, rounded_from
from ..geometry.adapted.corrections import adapt, unscaled
from ..geometry.spd import is_safely_definite
from ..interop.sharding import is_sharded, local, own_part
from ..manifolds.folded import Folded
from ..precision import FullPrecision, is_half, working_dtype

# A positive definite start has no eigenvalue below this share of its largest. The manifold's edge
# is infinitely far away in its metric, so an eigenvalue that starts near zero hardly moves.
_LEAST_EIGENVALUE = 0.1


def error(values: Tensor, manifold: geoopt.Manifold) -> Tensor:
    """That of the worst point. It is 0 for the rounding of a valid one to half precision."""
    with FullPrecision(values.device):
        x, base = _points(values, manifold)
        adapter = adapt(base, x)
        is_rounded = rounded_from(adapter, x, values.dtype) is not None
        return x.real.new_zeros(()) if is_rounded else adapter.error(x)


def nearest(values: Tensor, manifold: geoopt.Manifold, name: str, is_start: bool = False) -> Tensor:
    """The nearest valid values; the same tensor if they are valid already.

    Args:
        is_start: Whether to keep clear of an edge from which training could not move away.
    """
    if values.is_meta or not values.numel():
        return values
    check_finite(values, name)
    with FullPrecision(values.device):
        x, base = _points(values, manifold)
        adapter = adapt(base, x)
        # Training leaves a few times the rounding of one projection, and more in a larger matrix.
        growth = x.shape[-2] ** 0.25 if base.ndim == 2 else 1
        if adapter.error(x) <= min(growth * adapter.rounding * torch.finfo(x.dtype).eps, TOLERANCE):
            return values
        is_definite = isinstance(unscaled(base), geoopt.SymmetricPositiveDefinite)
        point = _definite(x, is_start) if is_definite else adapter.nearest(x)
        if not adapter.error(point) <= TOLERANCE:
            raise ValueError(
                f"{name} has no nearest point on {type(base).__name__}; a row of zeros has none "
                "on a sphere. Initialize it with other values first."
            )
    point = manifold.unfold(point) if isinstance(manifold, Folded) else point
    return values if is_half(values.dtype) and is_rounded_point(values, point) else point


def check_finite(values: Tensor, name: str) -> None:
    if not (values.is_meta or values.isfinite().all()):
        raise ValueError(f"{name} has entries that are not finite. Initialize it first.")


def write(weight: Tensor, values: Tensor) -> None:
    """Copy values that all ranks have into a weight, which may be sharded."""
    with torch.inference_mode(weight.is_inference()), torch.no_grad():
        local(weight).copy_(own_part(values, weight) if is_sharded(weight) else values)


def _points(values: Tensor, manifold: geoopt.Manifold) -> tuple[Tensor, geoopt.Manifold]:
    x = values.detach().to(working_dtype(values.dtype))
    return (manifold.fold(x), manifold.base) if isinstance(manifold, Folded) else (x, manifold)


def _definite(x: Tensor, is_start: bool) -> Tensor:
    """The symmetric part of each matrix. If that is not definite, its eigenvalues are mended."""
    x = (x + x.mT) / 2
    if is_start:
        values, axes = torch.linalg.eigh(x)
        floor = _LEAST_EIGENVALUE * values.abs().amax(-1, keepdim=True)
        values = values.abs().maximum(floor.where(floor > 0, 1.0))
        mended = axes * values.unsqueeze(-2) @ axes.mT
    else:
        mended = adapt(geoopt.SymmetricPositiveDefinite(), x).nearest(x)
    is_definite = is_safely_definite(x).view(*x.shape[:-2], 1, 1)
    return x.where(is_definite, (mended + mended.mT) / 2)
