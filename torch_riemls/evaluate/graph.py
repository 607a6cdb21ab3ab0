"""Keeps the autograd graph of a closure's gradient, from which exact Hessian products come."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..interop import exceptions
from ..interop.autograd import has_reentrant_checkpoint, version
from .calls import Closure


class GradientGraph:
    """Wraps a closure, and calls `backward` for it if it has not done so itself.

    Attributes:
        is_wanted: While it is False, calls make no graph.
        is_offered: Whether any call has given one. An ordinary `backward` in the closure does not.
    """

    def __init__(self, closure: Closure, params: Sequence[Tensor]) -> None:
        self.is_wanted, self.is_offered = True, False
        self._closure, self._params = closure, params
        self._needs_plain_backward: bool | None = None
        self._gradients: dict[Tensor, Tensor] = {}
        self._versions: list[int] | None = None

    def __call__(self) -> Any:
        self.release()
        loss = self._closure()
        if any(param.grad is not None for param in self._params):
            # The closure may have called `backward(create_graph=True)`.
            if any(param.grad is not None and param.grad.requires_grad for param in self._params):
                self._keep({p: p.grad for p in self._params if p.grad is not None})
                return loss.detach() if isinstance(loss, Tensor) else loss
        elif isinstance(loss, Tensor) and loss.requires_grad and loss.numel() == 1:
            self._differentiate(loss)
            return loss.detach()
        return loss

    def _differentiate(self, loss: Tensor) -> None:
        params = [param for param in self._params if param.requires_grad]
        if self._needs_plain_backward is None:
            self._needs_plain_backward = has_reentrant_checkpoint(loss)
        if self._needs_plain_backward:
            loss.backward()
            return
        gradients = None
        if self.is_wanted and params:
            try:
                gradients = torch.autograd.grad(loss, params, create_graph=True, allow_unused=True)
            except RuntimeError as error:  # as from compiled code
                if not exceptions.lacks_derivative(error):
                    raise
        if gradients is None:
            if params:
                loss.backward(inputs=params)
            return
        self._keep({p: g for p, g in zip(params, gradients, strict=True) if g is not None})

    def _keep(self, gradients: dict[Tensor, Tensor]) -> None:
        for param, gradient in gradients.items():
            param.grad = gradient.detach().clone()
        self._gradients = {p: g for p, g in gradients.items() if g.requires_grad}
        self._versions, self.is_offered = self._current_versions(), True

    def _current_versions(self) -> list[int]:
        return [version(param) for param in self._params]

    @property
    def is_current(self) -> bool:
        """Whether there is a graph, and the parameters have not been written since it was made."""
        return self._versions == self._current_versions()

    def product(self, params: Sequence[Tensor], vectors: Sequence[Tensor]) -> list[Tensor]:
        """The Euclidean Hessian times a vector, with one tensor for each of these parameters."""
        return hessian_product([self._gradients.get(param) for param in params], params, vectors)

    def release(self) -> None:
        self._gradients, self._versions = {}, None


def hessian_product(
    gradients: Sequence[Tensor | None], inputs: Sequence[Tensor], vectors: Sequence[Tensor]
) -> list[Tensor]:
    """Differentiates gradients that have a graph. Any other belongs to a linear term."""
    pairs = zip(gradients, vectors, strict=True)
    used = [(g.to_dense(), v) for g, v in pairs if g is not None and g.requires_grad]
    if not used:
        return [torch.zeros_like(each) for each in inputs]
    outputs, weights = zip(*used, strict=True)
    products = torch.autograd.grad(outputs, inputs, weights, True, materialize_grads=True)
    return [product.to_dense() for product in products]
