"""One parameter, with all that a training step needs to know of it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ..precision import FullPrecision
from .gradient_scale import GradientScale
from .kinds import Kind
from .rate import Rate

State = dict[str, Any]


class Hyperparameters(NamedTuple):
    """Those of a parameter group, in one step.

    Attributes:
        relative_lr: Its `lr` over the largest one.
        sign: −1 with `maximize`.
        precision: Lets a rotation use TF32, if the user allows that.
    """

    relative_lr: float
    weight_decay: float
    betas: tuple[float, float]
    sign: float
    precision: FullPrecision


@dataclass(eq=False, slots=True)
class Weight:
    """A parameter that has a gradient in this step.

    Attributes:
        position: Among the optimizer's parameters.
        state: Its entry in `optimizer.state`.
        iteration: The optimizer's count, with this one.
        readings: The numbers that the host has read about it in this step, by name.
    """

    position: int
    param: Tensor
    kind: Kind
    options: Hyperparameters
    state: State
    iteration: int
    readings: dict[str, float] = field(default_factory=dict)

    @property
    def rate(self) -> Rate:
        return self.state["rate"]

    @property
    def gradient_scale(self) -> GradientScale:
        return self.state["gradient_scale"]

    def is_due(self, interval: int) -> bool:
        """Whether work that is done every `interval` iterations falls into this one.

        All tensors follow the optimizer's count and not their own, so that they do such work in one
        batch. A tensor that had no gradient when the work was due catches up.
        """
        return self.iteration // interval != self.state["last_iteration"] // interval


def doubling_interval(wanted: int, longest: int) -> int:
    """A power of two, so that work at a longer interval coincides with work at a shorter one."""
    return 2 ** max(min(wanted, longest).bit_length() - 1, 0)
