"""What the loop asks of a direction, and the direction that has no memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..linesearch import first_step
from ..space.iterate import Iterate, Move, Preconditioner
from ..space.product import Point

InitialScale = float | str | tuple[str, ...] | None


class Direction:
    """Steepest descent, −Pg. Subclasses add what they learn from earlier moves."""

    learns = False
    """Whether `learn` needs every move, so that each new point must be evaluated."""
    calls_user_code = False
    """If so, the loop does not run in inference mode."""
    locking = False
    """Whether moves must carry the locking factor β."""
    nondescent = "reset"
    """What the loop does with a proposal that does not descend; see `RiemannianLBFGS`."""

    @property
    def has_memory(self) -> bool:
        """Whether `reset` would change the next proposal."""
        return False

    @property
    def is_scaled(self) -> bool:
        """Whether the step 1 is the natural one along the next proposal."""
        return False

    @property
    def is_gradient(self) -> bool:
        """Whether the next proposal is just −Pg, so that a second search along it is pointless.

        Override it if a direction without memory is something else.
        """
        return not (self.has_memory or self.is_scaled)

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        """A flat tangent vector at `here`. The loop projects it, and checks that it descends."""
        return -preconditioned(precondition, here.point, here.gradient)

    def first_trial(self, natural_step: float | None) -> first_step.Rule:
        """How a search along the proposal begins.

        Args:
            natural_step: The one that the proposal's length suggests, if that has a meaning.
        """
        return first_step.secant if natural_step is None else first_step.natural(natural_step)

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        """Follow the move. Returns False if its curvature pair was refused."""
        return True

    def finish_learning(self, here: Iterate) -> None:
        """The part of `learn` that needs much memory. It runs once the move's vectors are freed."""

    def reset(self) -> None:
        """Drop the memory."""

    def jump(self) -> None:
        """The point has changed without a move."""
        self.reset()

    def on_new_objective(self) -> None:
        """The loss at the accepted point has changed, as it does with a new batch."""

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, from which `restore` can continue exactly."""
        return {}

    def restore(self, state: dict[str, Any]) -> None: ...


def preconditioned(precondition: Preconditioner | None, point: Point, v: Tensor) -> Tensor:
    return v if precondition is None else precondition(point, v)


@dataclass(frozen=True)
class QuasiNewtonOptions:
    """What the limited-memory and the full-matrix methods share. `RiemannianLBFGS` explains."""

    theta: Any
    initial_scale: InitialScale
    reproject: bool
    locking: bool
    nondescent: str

    @property
    def factor(self) -> float:
        """The c of `initial_scale=c`, which multiplies the initial operator."""
        return self.initial_scale if isinstance(self.initial_scale, float) else 1.0

    def accepts(self, move: Move, products: Sequence[float], positive_only: bool = True) -> bool:
        """Whether a pair with these ⟨s,s⟩, ⟨s,y⟩ and ⟨y,y⟩ may update the memory.

        ⟨s,y⟩ must be positive beyond the rounding of ‖s‖‖y‖. The cautious rule of Li and Fukushima
        also asks for ⟨s,y⟩/‖s‖² ≥ θ(‖g‖).
        """
        ss, sy, yy = products
        if not (0 < ss < math.inf and 0 < yy < math.inf):
            return False
        if positive_only and not sy > move.end.space.eps * math.sqrt(ss) * math.sqrt(yy):
            return False
        return self.theta is None or bool(sy >= ss * self.theta(move.start.grad_norm))
