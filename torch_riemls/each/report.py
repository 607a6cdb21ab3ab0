"""What a run says about its members."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..report import Status

STATUSES = tuple(Status)


def code_of(status: Status) -> int:
    """The number that stands for this status in a tensor."""
    return STATUSES.index(status)


@dataclass(eq=False, repr=False)
class EachReport:
    """The state of every problem of one call. It prints as a short summary.

    Each tensor has the shape (N,), and is on the parameters' device.

    Attributes:
        loss: At the accepted point.
        grad_norm: The Riemannian 2-norm of the gradient there; under bounds, the projected one's.
        iterations: How many steps the member has taken.
        step_size: Its last step, as a multiple of the direction.
        loss_change: What that step added to the loss.
        evaluations: How often the function was called. Each call serves all members.
        seconds: How long the run has taken.
    """

    loss: Tensor
    grad_norm: Tensor
    iterations: Tensor
    step_size: Tensor
    loss_change: Tensor
    evaluations: int
    seconds: float
    _codes: Tensor

    @property
    def converged(self) -> Tensor:
        """A mask of the members that have converged."""
        return self.has_status(Status.CONVERGED)

    def has_status(self, status: Status | str) -> Tensor:
        """A mask of the members with this status, such as `"non_finite"`."""
        return self._codes == code_of(Status(status))

    @cached_property
    def status(self) -> list[Status]:
        """Why each member ended, or `running` if it has not."""
        return [STATUSES[code] for code in self._codes.tolist()]

    def __repr__(self) -> str:
        counts = ", ".join(f"{n:,} {status}" for status, n in Counter(self.status).most_common())
        return (
            f"{len(self.loss):,} problems: {counts}\n"
            f"  loss {_span(self.loss, '.6g')}, gradient norm {_span(self.grad_norm, '.3g')}\n"
            f"  iterations {_span(self.iterations, 'd')}, evaluations {self.evaluations}"
        )


def _span(values: Tensor, style: str) -> str:
    finite = values[values.isfinite()]
    if not len(finite):
        return "not finite"
    return f"{finite.min().item():{style}} to {finite.max().item():{style}}"
