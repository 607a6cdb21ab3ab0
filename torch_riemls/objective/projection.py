"""For a closure that changes the weights, as `clamp_` or a renormalization does.

Such a closure applies a projection P that only it knows. The weights that it leaves become the
trial's point. Its gradient g still pushes against the constraint, so it is replaced by the gradient
mapping (x − P(x − αg))/α for a small α (Nesterov, Introductory Lectures, 2004, section 2.2.3).
That takes one more call of the closure.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..space.product import Space

ADVICE = (
    "the closure changes the weights, as clamp_ or a renormalization does. The step keeps the "
    "changed weights, but needs twice the evaluations and ends less accurately. State the "
    "constraint as a manifold instead, with torch_riemls.nn.constrain: "
    "torch_riemls.manifolds.Box for bounds, or geoopt.Sphere for a unit norm."
)
# Renormalizing a weight that is already normalized changes it by a few times eps.
_ROUNDING = 8


class ProjectionFound(BaseException):
    """Abandons a search that began before the closure was known to change the weights.

    It is no `Exception`, so that a user's search does not catch it.
    """


@dataclass
class Projection:
    """What is known of P. It lasts from step to step.

    Attributes:
        is_active: Whether P has lately changed a point, so that gradients must be mapped.
        comes_last: Whether the closure applies P after it has computed the loss, which is then not
            that of the weights it leaves. `None` until that has been tried.
    """

    is_found: bool = False
    is_active: bool = False
    comes_last: bool | None = None


def is_beyond_rounding(space: Space, before: Tensor, after: Tensor) -> bool:
    return bool((after - before).abs().amax() > _ROUNDING * space.eps * before.abs().amax())


def probe(space: Space, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """x − αg where there is no manifold, and 1/α. The step is √eps, as for a finite difference."""
    parts = zip(space.blocks, gradient.split([block.size for block in space.blocks]), strict=True)
    gradient = torch.cat([torch.zeros_like(g) if block.adapter else g for block, g in parts])
    distance = space.eps**0.5 * space.plain_part(x).abs().amax()
    distance = distance.where(distance > 0, space.eps**0.5)
    inverse_step = (gradient.abs().amax() / distance).clamp_min(space.tiny)
    return x - gradient / inverse_step, inverse_step


def mapped_gradient(
    x: Tensor, gradient: Tensor, probed: Tensor, projected: Tensor, inverse_step: Tensor
) -> Tensor:
    """(x − P(x − αg))/α. It is exact where P has changed nothing, or has undone the whole step."""
    is_blocked = (projected == x) & (probed != x)
    return torch.where(is_blocked, 0, gradient - (projected - probed) * inverse_step)
