"""What a trust region carries from one iteration to the next."""

from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from ..directions.base import Direction
from ..space.iterate import Move, Preconditioner

# The scale of a large problem is measured, and autograd is checked, once in so many iterations.
_INSPECTION_PERIOD = 16


@dataclass
class Region(Direction):
    """It takes a direction's place in the loop's memory, and so is saved and reset like one.

    Attributes:
        radius: `None` before the first step.
        age: Iterations since the last reset.
        stiffness: As last measured; see `scaling`.
        peak_stiffness: The largest since the last reset.
        peak_loss: The largest in absolute value; likewise `peak_grad_norm`.
        trusts_autograd: Whether its products passed their last check.
        is_confirmed: Whether this point has been searched for negative curvature in vain.
    """

    radius: float | None = None
    age: int = 0
    stiffness: Tensor | None = None
    peak_stiffness: Tensor | None = None
    peak_loss: float = 0.0
    peak_grad_norm: float = 0.0
    trusts_autograd: bool = True
    is_confirmed: bool = False

    learns = True
    calls_user_code = True  # autograd cannot run in inference mode

    @property
    def is_scaled(self) -> bool:
        return True

    @property
    def needs_inspection(self) -> bool:
        return self.age % _INSPECTION_PERIOD == 0

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        self.age, self.is_confirmed = self.age + 1, False
        return True

    def reset(self) -> None:
        self.radius, self.age, self.peak_stiffness = None, 0, None

    def jump(self) -> None:
        self.restore(Region().state())

    def on_new_objective(self) -> None:
        self.peak_loss, self.peak_grad_norm, self.is_confirmed = 0.0, 0.0, False

    def state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
