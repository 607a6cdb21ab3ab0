"""The first call of a closure in a training step, which may follow an earlier `backward`."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..evaluate.calls import Closure
from ..interop import exceptions

_DISCARDED = (
    "the closure discards gradients that were accumulated before the step. Call zero_grad() "
    "before the first micro-batch, and not in the closure."
)


class FirstCall:
    """The closure, with what only its first call in a training step may do.

    That call adds to the gradients of earlier micro-batches. It may also do nothing at all, since
    Lightning turns a plain `step()` into one with such a closure. And if it fails, the last step
    may be to blame.

    Args:
        accumulated: The gradients from before the step, for each parameter or for none.
        can_retreat: Whether the last step can be taken back.

    Attributes:
        error: What the first call raised, if the weights may have caused it.
        did_nothing: Whether it returned no loss, and left the gradients from before the step.
        has_discarded: Whether it dropped those.
    """

    def __init__(
        self,
        closure: Closure,
        params: Sequence[Tensor],
        accumulated: Sequence[Tensor | None],
        can_retreat: bool,
    ) -> None:
        self._closure, self._can_retreat, self._is_first = closure, can_retreat, True
        pairs = zip(params, accumulated, strict=False)
        self._accumulated = [(param, grad) for param, grad in pairs if grad is not None]
        for param, _ in self._accumulated:  # or they would be cleared before the call
            param.grad = None
        self.error: Exception | None = None
        self.did_nothing = self.has_discarded = False

    def __call__(self) -> Any:
        if not self._is_first:
            return self._closure()
        self._is_first, accumulated, self._accumulated = False, self._accumulated, []
        for param, gradient in accumulated:
            param.grad = gradient
        try:
            result = self._closure()
        except Exception as error:
            is_suspect = exceptions.may_be_caused_by_weights(error)
            if not (self._can_retreat and is_suspect) or exceptions.is_about_a_constant_loss(error):
                raise
            self.error = error
            return math.nan
        are_kept = [p.grad is gradient for p, gradient in accumulated if not gradient.is_sparse]
        self.has_discarded = bool(are_kept) and not any(are_kept)
        self.did_nothing = result is None and any(p.grad is not None for p, _ in accumulated)
        return 0.0 if self.did_nothing else result

    def warnings(self, is_in_a_loop: bool) -> dict[str, str]:
        return {"leftovers": _DISCARDED} if self.has_discarded and is_in_a_loop else {}
