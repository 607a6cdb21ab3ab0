"""What an iteration can come to: a step, or the end of the run."""

from typing import NamedTuple

from ..report import Ending as Ending
from ..space.iterate import Move
from ..space.product import Point
from .ray import Ray


class Step(NamedTuple):
    """A move to an evaluated point.

    Attributes:
        evaluations: How many its search made.
        was_cut_deeply: Whether the search kept only a tiny part of a quasi-Newton step.
    """

    move: Move
    ray: Ray
    evaluations: int = 0
    was_cut_deeply: bool = False


class UnevaluatedStep(NamedTuple):
    """A move to a point that is not evaluated. Only the last iteration of a `step` can make one."""

    point: Point
    size: float


Outcome = Step | UnevaluatedStep | Ending
