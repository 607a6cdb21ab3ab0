"""The graph of a loss's gradient, on copies of the parameters that outlast the next solve."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..evaluate.graph import hessian_product
from ..interop.stand_in import standing_in


class Snapshot:
    """Calls `loss_fn` once, as if the parameters were new leaves with these values.

    Attributes:
        losses: One for each problem.
        gradients: Those of their sum. They are differentiable in all that the loss depends on.
    """

    def __init__(
        self, loss_fn: Callable[[], Tensor], params: Sequence[Tensor], values: Sequence[Tensor]
    ) -> None:
        self._leaves = [value.detach().clone().requires_grad_() for value in values]
        with standing_in(params, self._leaves):
            loss = loss_fn()
            if not (isinstance(loss, Tensor) and (loss.ndim == 1 or loss.numel() == 1)):
                raise ValueError(
                    "loss_fn must return a scalar tensor, or a vector with one loss for each "
                    f"problem, not {getattr(loss, 'shape', loss)!r}."
                )
            if not loss.requires_grad:
                raise ValueError("The result of loss_fn does not depend on a trainable parameter.")
            self.losses, self._total = loss.detach().flatten(), loss.sum()
            self.gradients = self.differentiate(create_graph=True)

    def product(self, vectors: Sequence[Tensor]) -> list[Tensor]:
        """The Euclidean Hessian times a vector, with one tensor for each parameter."""
        return hessian_product(self.gradients, self._leaves, vectors)

    def differentiate(self, create_graph: bool = False) -> list[Tensor]:
        """Later results differ if the graph reads the parameters, and those have moved."""
        gradients = torch.autograd.grad(
            self._total, self._leaves, None, True, create_graph, materialize_grads=True
        )
        return [gradient.to_dense() for gradient in gradients]
