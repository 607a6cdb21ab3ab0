"""What the autograd graph of a loss shows about how it may be differentiated."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..manifolds.orthonormal import Grassmann
from ..precision import graph_nodes
from ..space.blocks import manifold_of

# A gradient depends on the basis if this share of it turns the columns within their span.
_TURNING_SHARE = 0.01


def has_reentrant_checkpoint(loss: object) -> bool:
    """Only a plain `backward()` reaches the parameters that are used inside one."""
    return any(name == "CheckpointFunctionBackward" for name in graph_nodes(loss))


def refuse_inference_mode() -> None:
    if torch.is_inference_mode_enabled():
        raise ValueError(
            "Under torch.inference_mode there are no gradients to descend along. Use torch.no_grad "
            "around this call, or Trainer(inference_mode=False) in Lightning."
        )


def refuse_dependence_on_basis(
    params: Sequence[Tensor],
    gradients: Sequence[Tensor | None],
    names: Sequence[str],
    loss: Tensor | float,
    tolerance_grad: float | None = None,
) -> None:
    """If a loss depends only on the span of x, then xᴴ·grad is Hermitian."""
    for param, gradient, name in zip(params, gradients, names, strict=True):
        manifold, folded = manifold_of(param)
        if gradient is None or not isinstance(manifold, Grassmann):
            continue
        x, g = (folded.fold(each) if folded else each for each in (param, gradient.to_dense()))
        inside = x.mH @ g
        rounding = torch.finfo(x.dtype).eps ** 0.5 * (1 + abs(float(loss)))
        if (inside - inside.mH).norm() > _TURNING_SHARE * g.norm() + rounding + (
            tolerance_grad or 0
        ):
            raise ValueError(
                f"{name} is on Grassmann, but the loss depends on its columns and not only on "
                "their span. Use geoopt.Stiefel, on which the columns can turn too."
            )
