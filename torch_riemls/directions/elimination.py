"""Takes the entries that a bound has begun to hold out of a full quasi-Newton matrix."""

import torch
from torch import Tensor

from ..space.basis import Basis
from ..space.iterate import Move


def newly_held(move: Move, basis: Basis) -> Tensor:
    """A row of components for each entry that is held at the move's end but not at its start."""
    start, end, space = move.start, move.end, move.end.space
    before, after = (space.held(each.point, each.gradient) for each in (start, end))
    entries = (after > before).nonzero()
    axes = after.new_zeros(len(entries), len(after)).scatter_(1, entries, 1.0)
    return basis.components(end.point, axes) if len(axes) else axes


def eliminate(h: Tensor, normals: Tensor) -> Tensor:
    """The inverse Hessian H with the rows of N, the `normals`, cut off from all other directions.

    With G = NHNᵀ it is H − HNᵀG⁻¹NH + NᵀDN. The first two terms are the inverse of the free
    entries' own Hessian, which the free block of H is not (Nocedal and Wright, section 16.2). D
    holds the reciprocals of the diagonal of G⁻¹, and gives an entry its scale when it is set free.

    L-BFGS needs no such step, since it forgets the old pairs.
    """
    images = normals @ h
    inverse = torch.linalg.inv_ex(images @ normals.T).inverse
    return h - images.T @ (inverse @ images) + normals.T @ (normals / inverse.diagonal()[:, None])
