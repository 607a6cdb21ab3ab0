"""The model of a large problem, which holds a few vectors and no matrix."""

import math
from collections.abc import Callable
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from ..linear import scaling
from ..linear.conjugate_gradients import Operator, conjugate_gradients, least_residual
from ..linear.hessian import Hessian, NoHessian, OutOfEvaluations
from ..space.face import Face
from .model import Model, Solution

_MOST_PRODUCTS, _PRODUCTS_PER_ENTRY = 1000, 5
# The residual must fall by this factor, or by the gradient's own fall to this power, which gives
# convergence of the order 1.5. With the power 1, flat directions would derail the iteration
# (Rebjock and Boumal, "Fast convergence of trust-regions to non-isolated minima", 2024).
_LEAST_REDUCTION, _FORCING_POWER = 0.1, 0.5

# Row norms are estimated from this many products. Fewer do for points on a curved manifold, since
# there the estimate is a mean over each point's entries.
_PROBES_OF_ENTRIES, _PROBES_OF_POINTS = 8, 2
_SAMPLING_ERROR = 3.0  # an estimate within this factor of the median may differ from it by chance
_UNEVEN, _MOST_PASSES = 10.0, 10  # a norm that is still off by this factor calls for another pass
# One pass may take this fraction of the remaining evaluations.
_BUDGET_FRACTION = 0.25
_SHIFT_GROWTH, _MOST_SHIFTS = 4, 6  # in the search for negative curvature


def equilibrate(hessian: Hessian) -> None:
    """Set the `scale` D so that the rows of D⁻¹HD⁻¹ have norms near 1.

    A row's norm is the root mean square of its products with random vectors. See Bradley and
    Murray, "Matrix-free approximate equilibration" (2011).
    """
    face = hessian.face
    has_entries = any(block.is_plain for block in face.space.blocks)
    probes = _PROBES_OF_ENTRIES if has_entries else _PROBES_OF_POINTS
    for _ in range(_MOST_PASSES):
        if probes > _BUDGET_FRACTION * hessian.products_left:
            break
        scale = scaling.positive(hessian.scale)
        inputs = outputs = torch.zeros_like(scale)
        for _ in range(probes):
            v = face.project(hessian.random_vector().sign())
            inputs = inputs.hypot(face.lengths(v))
            outputs = outputs.hypot(face.lengths(hessian(v / scale) / scale))
        logs = (outputs / inputs).log()
        logs = logs.where(logs.isfinite(), math.nan)  # of entries that are held, or unused
        median = logs.nanmedian().nan_to_num(0)
        excess = torch.nn.functional.softshrink(
            (logs - median).nan_to_num(0), math.log(_SAMPLING_ERROR)
        )
        hessian.scale = scale * ((median + excess) / 2).exp()
        if excess.abs().amax() < math.log(_UNEVEN):
            break
    hessian.discount_rounding()


class KrylovModel(Model):
    """Conjugate gradients, cut off at the boundary (Steihaug, SIAM J. Numer. Anal. 20, 1983).

    Args:
        progress: The gradient's norm, as a fraction of the largest on this loss.
    """

    def __init__(self, hessian: Hessian, progress: float) -> None:
        super().__init__(hessian)
        self.widths = scaling.balanced_widths(self.face, hessian.scale)
        self._forcing = min(_LEAST_REDUCTION, progress**_FORCING_POWER)
        self._most_products = min(_MOST_PRODUCTS, _PRODUCTS_PER_ENTRY * len(self.widths))
        self._last: Solution | None = None

    def product(self, v: Tensor) -> Tensor:
        return self.hessian(v)

    def _preconditioned(self, face: Face, v: Tensor) -> Tensor:
        if self.precondition is None:
            return (self.widths * v).mul_(self.widths)
        return face.project(self.widths * self.precondition(self.here.point, self.widths * v))

    def _target(self) -> float:
        """The squared residual at which to stop. Below the gradient's rounding it means nothing."""
        face = self.face
        sizes = scaling.sizes(face) * scaling.point_weights(face)
        rounding = face.project(face.space.eps * self.hessian.scale.square() * sizes)
        start, floor = (
            face.inner(v, self._preconditioned(face, v)) for v in (self.gradient, rounding)
        )
        forcing = max(self._forcing, self.hessian.accuracy)
        return max(forcing**2 * start, min(floor, _LEAST_REDUCTION**2 * start))

    def solve(self, face: Face, gradient: Tensor, radius: float) -> Solution:
        if face is not self.face:
            return self._iterate(face, gradient, radius)
        if self._last is None:
            self._last = self._iterate(face, gradient, radius)
            return self._last
        # A rejected step is just shortened, which takes no products (Nocedal and Yuan, 1998).
        vector, curvature, norm, _ = self._last
        factor = radius / norm
        return Solution(factor * vector, factor * factor * curvature, radius, False)

    def _iterate(self, face: Face, gradient: Tensor, radius: float) -> Solution:
        """Preconditioned conjugate gradients on Hs = −g, until the step s leaves the region.

        ss, sp and pp are the products of s and the direction p in the region's norm.
        """
        step, precondition = torch.zeros_like(gradient), partial(self._preconditioned, face)
        square = face.inner(gradient, precondition(gradient))
        if not 0 <= square < math.inf:
            raise NoHessian
        # The loss is divided by this, so that the vectors stay within the dtype's range.
        unit = max(math.sqrt(square), face.space.tiny)
        target, pp = self._target() / unit / unit, square / unit / unit
        ss = sp = curvature = 0.0
        steps = conjugate_gradients(
            lambda v: self.hessian(v) / unit, gradient / -unit, face.inner, precondition
        )
        try:
            for p, php, rz, next_rz in islice(steps, self._most_products if pp > target else 0):
                if not math.isfinite(php):
                    raise NoHessian
                t = rz / php if php > 0 else math.inf
                is_cut = t == math.inf or ss + t * (2 * sp + t * pp) >= radius * radius
                if is_cut and radius == math.inf:
                    t = rz / abs(php) if php else 0.0
                elif is_cut:
                    room = max(radius * radius - ss, 0.0)
                    t = room / (sp + math.sqrt(sp * sp + pp * room))
                step.add_(p, alpha=t)
                ss, curvature = ss + t * (2 * sp + t * pp), curvature + t * t * php * unit
                if is_cut or next_rz <= target:
                    return Solution(step, curvature, math.sqrt(ss), not is_cut)
                beta = next_rz / rz
                sp, pp = beta * (sp + t * pp), next_rz + beta * beta * pp
        except OutOfEvaluations:
            return Solution(step, curvature, math.sqrt(ss), False)
        return Solution(step, curvature, math.sqrt(ss), True)

    def negative_curvature(self, face: Face) -> tuple[Tensor, float] | None:
        hessian, scale = self.hessian, scaling.positive(self.hessian.scale)
        hessian.is_central = True
        found = negative_direction(
            lambda v: face.project(hessian(v / scale)) / scale,
            face.inner,
            face.project(hessian.random_vector()),
            resolution=max(face.space.eps**0.5, hessian.accuracy),
            most_steps=self._most_products,
        )
        if found is None:
            return None
        return (v := found / scale), face.inner(v, hessian(v))


def negative_direction(
    operator: Operator,
    inner: Callable[[Tensor, Tensor], float],
    start: Tensor,
    resolution: float,
    most_steps: int,
) -> Tensor | None:
    """A vector of nearly the least curvature, if an eigenvalue is below −resolution·‖operator‖.

    Conjugate gradients on the shifted operator either meet such a vector, or show that there is
    none: see `least_residual`. Each one that they meet raises the shift for another search.
    """
    image, size, found = operator(start), abs(inner(start, start)), None
    shift = resolution * math.sqrt(abs(inner(image, image)) / size) if size else 0.0

    def search() -> tuple[Tensor, float] | None:
        steps = conjugate_gradients(lambda v: operator(v).add(v, alpha=shift), start, inner)
        for direction, curvature, _, square in islice(steps, most_steps):
            if not math.isfinite(curvature):
                raise NoHessian
            if curvature < 0:
                return direction, curvature / inner(direction, direction) - shift
            if square < least_residual(len(start)) ** 2 * size:
                break
        return None

    for _ in range(_MOST_SHIFTS if shift else 0):
        if (lower := search()) is None:
            break
        found, shift = lower[0], -_SHIFT_GROWTH * lower[1]
    return found
