"""The optimizer for mini-batches."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .. import arguments
from ..directions.adam import Adam
from ..directions.base import Direction
from ..linesearch.occasional import OccasionalSearch
from ..space.product import Space
from .base import LineSearchOptimizer, Options, loop_options

if TYPE_CHECKING:
    from typing_extensions import Unpack

# Adam's customary rates are below this, and a deliberate multiplier seldom is.
_HABITUAL_LR = 0.05


class LineSearchAdam(LineSearchOptimizer):
    """Adam on any manifold, with a step that is measured on the batch. It needs no learning rate.

    Call `step(closure)` once for each mini-batch. The first ten steps, and then every twentieth,
    make one more call of the closure to measure the loss's curvature. From that the optimizer sets
    its step, which rises over the first 100 batches and then slowly falls. It falls faster once the
    weights only jitter around a minimum. The direction is Adam's with Nesterov's momentum, and does
    not depend on the scale of the loss.

    If a step makes the loss leap, or ends where it is not finite, the next `step` goes back and
    takes a shorter one. A batch whose loss is not finite there either is skipped, and a gradient
    that is far larger than usual is clipped.

    See `LineSearchOptimizer` for the remaining options. There is no `preconditioner`.

    Args:
        lr: Multiplies the step that the search finds. Leave it at 1; a scheduler may lower it.
        betas: The decay rates of the first and the second moment.
        weight_decay: Decoupled, as in AdamW: a step t shrinks each plain parameter by the share
            t·weight_decay. It is not part of the loss.
        line_search: Any other search runs on every batch, along Adam's direction.

    Examples:
        >>> import torch
        >>> x = torch.nn.Parameter(torch.zeros(3))
        >>> optimizer = LineSearchAdam([x])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x - 2 - 0.01 * torch.randn(3)).square().sum()  # a new batch in each step
        ...     loss.backward()
        ...     return loss
        >>> for _ in range(200):
        ...     _ = optimizer.step(closure)
        >>> x.detach().round()
        tensor([2., 2., 2.])
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1,
        *,
        betas: tuple[float, float] = Adam.betas,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        if options.get("preconditioner") is not None:
            raise ValueError("LineSearchAdam takes no preconditioner: its second moment is one.")
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        super().__init__(params, defaults | {"betas": betas}, OccasionalSearch(), **options)
        largest = max(float(group["lr"]) for group in self.param_groups)
        if 0 < largest < _HABITUAL_LR and self.line_search.needs_loss:
            self.warn_once(
                "lr",
                f"lr={largest:g} multiplies a step that the search has already fitted to the "
                "problem, so training will be slow. Leave lr at 1.",
            )

    def check_parameters(self, params: list[Tensor], names: list[str]) -> None:
        super().check_parameters(params, names)
        self._betas()

    def _betas(self) -> tuple[float, float]:
        first, *others = (group["betas"] for group in self.param_groups)
        if not (isinstance(first, tuple | list) and len(first) == 2):
            raise ValueError(f"betas must be a pair of numbers, not {first!r}")
        if any(tuple(betas) != tuple(first) for betas in others):
            raise ValueError("All parameter groups must have the same betas. Give them once.")
        beta1, beta2 = (arguments.number("betas", beta, high=1, ends="[)") for beta in first)
        return beta1, beta2

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        return Adam(space)

    def prepare_direction(self, direction: Direction, decay: Tensor | None) -> Tensor | None:
        assert isinstance(direction, Adam)
        direction.betas, direction.decay = self._betas(), decay
        # Only a search that evaluates its step needs a direction that descends on this batch.
        direction.nondescent = "reset" if self.line_search.evaluates_step else "ignore"
        return None

    def method_name(self) -> str:
        return "LineSearchAdam"
