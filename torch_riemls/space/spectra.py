"""Keeps the factor Y of `nn.constrain_spectrum` off the saddles that its limits make.

A singular value or eigenvalue lies on a limit where some rows of Y lose rank. The gradient has no
part that would move it inside again, whatever the loss.
"""

import torch
from torch import Tensor

from .product import Space

# A value is kept inside its limits by eps to this power of its size.
MARGIN_POWER = 0.85


def inside_limits(space: Space, x: Tensor) -> Tensor | None:
    """x with all values inside by the margin, or `None` if they are so already."""
    rows_of = [getattr(getattr(p, "manifold", None), "vanishing_rows", ()) for p in space.params]
    if not any(rows_of):
        return None
    tensors, has_moved = space.layout.tensors(x), False
    for y, vanishing_rows in zip(tensors, rows_of, strict=True):
        for rows in vanishing_rows:
            left, values, right = torch.linalg.svd(y[rows], full_matrices=False)
            least = torch.finfo(values.dtype).eps ** (MARGIN_POWER / 2) * y.abs().amax()
            if values[-1] < least / 2:
                y[rows], has_moved = left * values.maximum(least) @ right, True
    return space.layout.gather(tensors) if has_moved else None
