"""For a closure that changes the weights, as `clamp_` or a renormalization does.

Such a closure applies a projection P that only it knows. The weights that it leaves become the
trial's point. Its gradient g still pushes against the constraint, so it is replaced by the gradient
mapping (x − P(x − αg))/α for a small α (Nesterov, Introductory Lectures, 2004, section 2.2.3).
That takes one more call of the closure.
"""

import torch
from torch import Tensor

from ..space.iterate import Iterate
from ..space.product import Space
from .calls import Call, Result
from .objective import Objective, ProjectionFound

_ADVICE = (
    "the closure changes the weights, as clamp_ or a renormalization does. The step keeps the "
    "changed weights, but needs twice the evaluations and ends less accurately. State the "
    "constraint as a manifold instead, with torch_riemls.nn.constrain: "
    "torch_riemls.manifolds.Box for bounds, or geoopt.Sphere for a unit norm."
)
# Renormalizing a weight that is already normalized changes it by a few times eps.
_ROUNDING = 8


class ProjectedObjective(Objective):
    """An `Objective` that follows the closure if it changes the weights.

    It raises `ProjectionFound` the first time, unless `projection` says that it was found before.
    """

    def _projected_trial(
        self, iterate: Iterate, call: Call, velocity: Tensor | None
    ) -> tuple[Iterate, float] | None:
        space, left = self.space, self.space.read()
        if _is_beyond_rounding(space, iterate.point.x, left):
            self._note_change()
            if self.projection.comes_last is not False:
                if (again := self._call_again_at(left, call, iterate.loss)) is None:
                    return None
                call, left = again, space.read()
        iterate = self._read(space.locate(left), call.loss, None, None)[0]
        if self.projection.is_active:
            if self.remaining < 1:
                return None
            iterate = self._with_mapped_gradient(iterate)
        return Iterate.at(space, iterate.point, iterate.loss, iterate.euclidean, velocity)[:2]

    def _note_change(self) -> None:
        known = self.projection
        self.calls.warnings["projection"] = _ADVICE
        was_found, known.is_found, known.is_active = known.is_found, True, True
        if not was_found:
            raise ProjectionFound

    def _call_again_at(self, left: Tensor, earlier: Call, loss: float) -> Call | None:
        """For the loss of the weights that the closure has left. It shows when P is applied."""
        if self.remaining < 1 or (call := self._call_at(left)).result is not Result.LOSS:
            return None
        differs = abs(float(call.loss) - float(earlier.loss)) > self.resolution * abs(loss)
        self.projection.comes_last = self.projection.comes_last or differs
        return call

    def _with_mapped_gradient(self, iterate: Iterate) -> Iterate:
        space, x, gradient = self.space, iterate.point.x, iterate.euclidean
        stepped, inverse_step = _short_step(space, x, gradient)
        if self._call_at(stepped).result is not Result.LOSS:
            return iterate
        projected = space.read()
        self.projection.is_active = _is_beyond_rounding(space, stepped, projected)
        if not self.projection.is_active:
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
