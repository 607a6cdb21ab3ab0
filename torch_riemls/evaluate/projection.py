"""For a closure that changes the weights, as `clamp_` or a renormalization does.

Such a closure applies a projection P that only it knows. The weights that it leaves become the
trial's point. Its gradient g still pushes against the constraint, so it is replaced by the gradient
mapping (x − P(x − αg))/α for a small α (Nesterov, Introductory Lectures, 2004, section 2.2.3).
That takes one more call of the closure.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..space.iterate import Iterate
from ..space.product import Point, Space
from .calls import Call, Calls, Result
from .objective import Objective

_ADVICE = (
    "the closure changes the weights, as clamp_ or a renormalization does. The step keeps the "
    "changed weights, but needs twice the evaluations and ends less accurately. State the "
    "constraint as a manifold instead, with torch_riemls.nn.constrain: "
    "torch_riemls.manifolds.Box for bounds, or geoopt.Sphere for a unit norm."
)
# Renormalizing a weight that is already normalized changes it by a few times eps.
_ROUNDING = 8


class ProjectionFound(BaseException):
    """Abandons a search that began before the closure was known to change the weights.

    It is no `Exception`, so that a user's search does not catch it.
    """


@dataclass
class Projection:
    """What is known of P. It lasts from step to step.

    Attributes:
        is_active: Whether P has lately changed a point, so that gradients must be mapped.
        comes_last: Whether the closure applies P after it has computed the loss, which is then not
            that of the weights it leaves. `None` until that has been tried.
    """

    is_found: bool = False
    is_active: bool = False
    comes_last: bool | None = None


class ProjectedObjective(Objective):
    """An `Objective` that follows the closure if it changes the weights.

    It raises `ProjectionFound` the first time, unless `known` says that it was found before.
    """

    def __init__(
        self,
        calls: Calls,
        space: Space,
        known: Projection,
        maximize: bool = False,
        decay: Tensor | None = None,
    ) -> None:
        super().__init__(calls, space, maximize, decay)
        self._known = known

    @property
    def changes_points(self) -> bool:
        return self._known.is_found

    @property
    def maps_gradients(self) -> bool:
        return self._known.is_active

    def unblocked(self, start: Iterate, direction: Tensor) -> Tensor:
        return direction * (start.euclidean != 0) if self.maps_gradients else direction

    def evaluate_accepted(self, point: Point) -> Iterate | None:
        try:
            return super().evaluate_accepted(point)
        except ProjectionFound:  # there is no search to abandon
            return super().evaluate_accepted(point)

    def _completed_first(self, iterate: Iterate) -> Iterate:
        is_needed = self.maps_gradients and iterate.is_finite and self._can_evaluate
        return self._with_mapped_gradient(iterate) if is_needed else iterate

    def _completed_trial(
        self, iterate: Iterate, slope: float, has_changed: bool, call: Call, velocity: Tensor | None
    ) -> tuple[Iterate, float] | None:
        if not ((has_changed or self.maps_gradients) and iterate.is_finite):
            return iterate, slope
        space, left = self.space, self.space.read()
        if _is_beyond_rounding(space, iterate.point.x, left):
            self._note_change()
            if self._known.comes_last is not False:
                if (again := self._call_again_at(left, call, iterate.loss)) is None:
                    return None
                call, left = again, space.read()
        iterate = self._read(space.locate(left), call.loss, None, None)[0]
        if self.maps_gradients:
            if self.remaining < 1:
                return None
            iterate = self._with_mapped_gradient(iterate)
        return Iterate.at(space, iterate.point, iterate.loss, iterate.euclidean, velocity)[:2]

    def _note_change(self) -> None:
        known = self._known
        self.calls.warnings["projection"] = _ADVICE
        was_found, known.is_found, known.is_active = known.is_found, True, True
        if not was_found:
            raise ProjectionFound

    def _call_again_at(self, left: Tensor, earlier: Call, loss: float) -> Call | None:
        """For the loss of the weights that the closure has left. It shows when P is applied."""
        if self.remaining < 1 or (call := self._call_at(left)).result is not Result.LOSS:
            return None
        differs = abs(float(call.loss) - float(earlier.loss)) > self.resolution * abs(loss)
        self._known.comes_last = self._known.comes_last or differs
        return call

    def _with_mapped_gradient(self, iterate: Iterate) -> Iterate:
        """The same point, with the part of the gradient that P lets act."""
        space, x, gradient = self.space, iterate.point.x, iterate.euclidean
        stepped, inverse_step = _short_step(space, x, gradient)
        if self._call_at(stepped).result is not Result.LOSS:
            return iterate
        projected = space.read()
        self._known.is_active = _is_beyond_rounding(space, stepped, projected)
        if not self._known.is_active:
            return iterate
        mapped = _mapped_gradient(x, gradient, stepped, projected, inverse_step)
        return Iterate.at(space, iterate.point, iterate.loss, mapped)[0]


def _is_beyond_rounding(space: Space, before: Tensor, after: Tensor) -> bool:
    return bool((after - before).abs().amax() > _ROUNDING * space.eps * before.abs().amax())


def _short_step(space: Space, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """x − αg where there is no manifold, and 1/α. The step is √eps, as for a finite difference."""
    parts = zip(space.blocks, gradient.split([block.size for block in space.blocks]), strict=True)
    gradient = torch.cat([torch.zeros_like(g) if block.adapter else g for block, g in parts])
    distance = space.eps**0.5 * space.plain_part(x).abs().amax()
    distance = distance.where(distance > 0, space.eps**0.5)
    inverse_step = (gradient.abs().amax() / distance).clamp_min(space.tiny)
    return x - gradient / inverse_step, inverse_step


def _mapped_gradient(
    x: Tensor, gradient: Tensor, stepped: Tensor, projected: Tensor, inverse_step: Tensor
) -> Tensor:
    """(x − P(x − αg))/α. It is exact where P has changed nothing, or has undone the whole step."""
    is_blocked = (projected == x) & (stepped != x)
    return torch.where(is_blocked, 0, gradient - (projected - stepped) * inverse_step)
