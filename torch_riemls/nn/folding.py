"""Turns the options of `constrain` into the manifold of a whole weight."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..geometry.adapted.corrections import unscaled
from ..manifolds.box import Box
from ..manifolds.folded import Folded
from ..manifolds.orthonormal import Orthonormal, Rotations
from .points import error

_SQUARE = (
    geoopt.SymmetricPositiveDefinite,
    geoopt.BirkhoffPolytope,
    geoopt.UpperHalf,
    geoopt.BoundedDomain,
    Rotations,
)
# Matrices that are orthonormal to within this are so by design. It allows for half precision.
_BY_DESIGN = 0.02


def weight_manifold(
    base: geoopt.Manifold,
    values: Tensor,
    name: str,
    dim: int | Sequence[int] | None,
    stacked: bool | None,
    blocks: int,
    scale: float,
) -> geoopt.Manifold:
    """`base` itself if the weight needs no folding. Raises a `ValueError` if it cannot fit."""
    shape, kind = tuple(values.shape), unscaled(base)
    _check_options(base, shape, name, dim is not None, bool(stacked), blocks)
    if isinstance(kind, Box):  # its bounds stay exact only if they are scaled themselves
        return base if scale == 1 else Box(scale * kind.lower, scale * kind.upper)
    if type(kind) is geoopt.Euclidean:
        return base
    if dim is not None:
        dim = _vector_axes(dim, shape, name)
    elif not _is_one_matrix(kind, shape, stacked):
        is_wide = isinstance(kind, geoopt.Stiefel | Orthonormal) and shape[-2] < blocks * shape[-1]
        dim = -2 if is_wide else -1
    if not shape and scale == 1:
        return base
    folded = Folded(base, shape, dim, blocks, scale)
    if isinstance(kind, _SQUARE) and folded.matrix_shape[-1] != folded.matrix_shape[-2]:
        what = "it" if blocks == 1 else f"each of its {blocks} blocks"
        raise ValueError(f"{name} has the shape {shape}, but {what} must be square.")
    if dim is None and stacked is None and len(shape) > 2 and blocks == 1:
        _refuse_valid_stack(values, folded, name)
    is_in_order = dim == -1 or (dim is None and len(shape) == 2 and not folded.wide)
    return base if is_in_order and blocks == 1 and scale == 1 else folded


def _check_options(
    base: geoopt.Manifold,
    shape: tuple[int, ...],
    name: str,
    has_dim: bool,
    stacked: bool,
    blocks: int,
) -> None:
    what = type(base).__name__
    if len(shape) < base.ndim:
        raise ValueError(
            f"{name} has the shape {shape}, but a point of {what} needs {base.ndim} axes."
        )
    if stacked and base.ndim != 2:
        raise ValueError(f"stacked=True needs a manifold of matrices, and {what} is none.")
    if has_dim and base.ndim != 1:
        raise ValueError(f"dim needs a manifold of vectors, and {what} is none. Leave it out.")
    if blocks > 1 and stacked:
        raise ValueError("blocks makes a stack of matrices itself. Leave out stacked or blocks.")
    if blocks > 1 and (not shape or shape[0] % blocks):
        raise ValueError(
            f"blocks={blocks} does not divide the rows of {name}, whose shape is {shape}."
        )


def _vector_axes(dim: Any, shape: tuple[int, ...], name: str) -> int | tuple[int, ...]:
    """Counted from the end."""
    given, ndim = dim if isinstance(dim, Sequence) else [dim], len(shape)
    is_axis = (
        isinstance(a, Integral) and not isinstance(a, bool) and -ndim <= int(a) < ndim
        for a in given
    )
    if not (given and all(is_axis)):
        raise ValueError(f"dim={dim!r} is no axis of {name}, whose shape is {shape}.")
    axes = sorted(int(axis) % ndim - ndim for axis in given)
    if len(set(axes)) < len(axes):
        raise ValueError(f"dim={dim!r} names an axis of {name} twice.")
    return axes[0] if len(axes) == 1 else tuple(axes)


def _is_one_matrix(kind: geoopt.Manifold, shape: tuple[int, ...], stacked: bool | None) -> bool:
    """Whether the weight, or each of its blocks, is seen as the matrix `flatten(1)`."""
    if stacked or not isinstance(kind, geoopt.Stiefel | Orthonormal):
        return False
    if isinstance(kind, Rotations) and len(shape) > 2:
        is_stack = stacked is None and len(shape) == 3 and shape[1] == shape[2]
        return not is_stack and shape[0] % torch.Size(shape[1:]).numel() == 0
    return True


def _refuse_valid_stack(values: Tensor, folded: Folded, name: str) -> None:
    """Flattening would overwrite matrices that the user has made orthonormal."""
    if values.is_meta or not values.numel():
        return
    rows, columns = values.shape[-2:]
    stack = Folded(folded.base, folded.shape, -2 if rows < columns else -1, scale=folded.scale)
    may_be_stack = rows == columns or not isinstance(unscaled(folded.base), Rotations)
    if may_be_stack and error(values, stack) < _BY_DESIGN < error(values, folded):
        raise ValueError(
            f"{name}, of the shape {folded.shape}, is a stack of valid matrices, but would be "
            "flattened into one and overwritten. Pass stacked=True to keep it a stack, or "
            "stacked=False to flatten it."
        )
