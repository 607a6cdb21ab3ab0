"""Products with the Riemannian Hessian: by autograd, or by differences of gradients."""

import math

import torch
from torch import Tensor

from ..evaluate.graph import GradientGraph
from ..evaluate.objective import Objective
from ..geometry.base import safe_row_norm
from ..interop.exceptions import lacks_derivative
from ..interop.ranks import Topic
from ..space.face import Face
from ..space.iterate import Iterate
from . import scaling
from .random import RandomVectors

# Where the loss fails, or the bounds are too narrow, a difference is shortened by this factor.
_SHORTENING, _MOST_SHORTENINGS = 0.01, 3
# Autograd is doubted if a difference contradicts it by eps to this power. A second, shorter
# difference then decides: autograd is wrong if that is this many times nearer to the first one.
_DOUBTFUL, _SECOND_STEP, _NEARER = 1 / 4, 0.25, 10
# Rounding alone can give an entry a scale of this many times the root of the products' accuracy.
_ROUNDING_MARGIN = 30
_NONLINEARITY = 0.01  # products that are only rounding miss H(u + w) = Hu + Hw by more than this


class NoHessian(Exception):
    """A product cannot be had, or is not finite."""


class OutOfEvaluations(NoHessian):
    """A product would take the evaluation that a trial step needs."""


class Hessian:
    """v ↦ Hess f[v] at one point, on the face of its bounds.

    Args:
        scale: An estimate of D = √|Hᵢᵢ|, from which the steps of differences are chosen.
        loss_scale: A change of the loss that counts as large, for the same purpose.

    Attributes:
        is_exact: Whether products come from autograd. It turns False if that refuses one.
        is_central: Whether a difference takes two evaluations, and is more accurate for it.
    """

    def __init__(
        self,
        objective: Objective,
        here: Iterate,
        graph: GradientGraph,
        scale: Tensor | None,
        loss_scale: float,
    ) -> None:
        self.here, self.space, self.face = here, here.space, Face(here)
        self._objective, self._graph, self._loss_scale = objective, graph, loss_scale
        # A closure that changes the weights hides that change from autograd.
        self.is_exact = self._on_any_rank(graph.is_offered) and not objective.projection.is_active
        self.is_central = True
        self.scale = torch.zeros_like(here.point.x) if scale is None else scale
        self._spacing: tuple[Tensor, scaling.Spacing] | None = None
        self._random = RandomVectors()

    @property
    def accuracy(self) -> float:
        """The relative error to expect of a product."""
        eps = self.space.eps
        if self.is_exact and self.space.is_native:
            return eps
        return eps ** (2 / 3 if self.is_exact or self.is_central else 1 / 2)

    @property
    def products_left(self) -> float:
        """How many products the budget allows."""
        spare = self._objective.remaining - 1
        return math.inf if self.is_exact else spare / (1 + self.is_central)

    @property
    def spacing(self) -> scaling.Spacing:
        if self._spacing is None or self._spacing[0] is not self.scale:
            spacing = scaling.Spacing(self.face, self.scale, self._loss_scale)
            self._spacing = self.scale, spacing
        return self._spacing[1]

    def random_vector(self) -> Tensor:
        return self.face.project(self._random(self.here.point.x))

    def __call__(self, v: Tensor) -> Tensor:
        product = self._by_autograd(v) if self.is_exact else None
        if product is None:
            self.is_exact, product = False, self._by_difference(v)
        return self.face.hessian(v, product)

    def refuse_zeroed_gradients(self) -> None:
        """Raise if a hook or a mask zeroes a gradient. H then has a zero row but no zero column."""
        is_zero = (self.here.euclidean == 0) & self.space.is_plain
        if self._objective.remaining < 6 or not is_zero.any():
            return
        v = self.random_vector()
        product = self(v)
        # Autograd would apply a hook to the column too, so that is taken by a difference.
        has_no_row = is_zero & (product == 0)
        column = self._by_difference(v * has_no_row)
        if (column * has_no_row).any():  # the difference along v was only too short
            return
        if column.norm() > self.space.eps**_DOUBTFUL * product.norm() > 0:
            raise ValueError(
                "The loss depends on entries whose gradient is always zero, as it is after a hook "
                "or a mask. Second derivatives cannot follow that. To fix an entry, give it equal "
                "bounds in a Box."
            )

    def check_autograd(self) -> None:
        """Turn to differences if they contradict autograd.

        That silently omits the second derivative of what is detached, or computed outside torch.
        """
        if not self.is_exact or self._objective.remaining < 6:
            return
        # Where autograd has found no curvature, the size of a product supplies the units.
        scale = self.scale
        if not scale.all():
            row = self(self.random_vector() / scaling.positive(scale))
            scale = scale.where(scale > 0, self.face.lengths(row))
        v = self.random_vector() / scaling.positive(scale)
        exact = self(v)
        if not (self.is_exact and exact.isfinite().all()):
            self.is_exact = False
            return
        first = self.face.hessian(v, self._by_difference(v))
        units = scaling.positive(scale.where(scale > 0, self.face.lengths(first)))

        def norm(product: Tensor) -> float:
            return safe_row_norm(product / units).item()

        # A difference of zero may only have been too short.
        if norm(first - exact) > self.space.eps**_DOUBTFUL * norm(first) > 0:
            second = self.face.hessian(v, self._by_difference(v, _SECOND_STEP))
            self.is_exact = not _NEARER * norm(second - first) < norm(second - exact)

    def discount_rounding(self) -> None:
        """Give the largest scale to each entry whose own is only rounding.

        A bias before BatchNorm is one. It would pass for an entry in huge units, and be sent far
        away. What gives it away is that its products are not linear to their usual accuracy.
        """
        scale, largest = self.scale, self.scale.amax()
        scaled_size = scaling.sizes(self.face) * scale
        noise = _ROUNDING_MARGIN * self.accuracy**0.5
        is_small = (scale > 0) & (scale < noise * largest)
        is_small &= scaled_size <= noise * scaled_size.amax()
        if self.products_left < 4 or not is_small.any():
            return
        guess = scaling.positive(scale).where(~is_small, largest)
        u, w = self.random_vector() / guess, self.random_vector() / guess
        hu, hw = self(u), self(w)
        errors = self.face.lengths((self(u + w) - hu - hw).hypot(self(u - w) - hu + hw))
        is_rounding = is_small & (errors > self._mixed_accuracy() ** 0.75 * scale)
        is_rounding &= errors > _NONLINEARITY * self.face.lengths(hu.hypot(hw))
        self.scale = scale.where(~is_rounding, largest)

    def _mixed_accuracy(self) -> float:
        """The relative error of a product along all entries, where the coarsest sets the step."""
        if self.is_exact:
            return self.accuracy
        return self.spacing.rounding.amax().item() ** (2 / 3 if self.is_central else 1 / 2)

    def _by_autograd(self, v: Tensor) -> Tensor | None:
        """The Euclidean product, or `None` if an operation has no second derivative."""
        objective, space, point = self._objective, self.space, self.here.point
        objective.place(point.x)
        if self._on_any_rank(not self._graph.is_current):
            self._reserve_evaluation()
            objective.at(point, point, None)
        vectors, products = space.layout.tensors(space.decode(point, v)), None
        try:
            if self._graph.is_current:
                products = objective.calls.replay.call(
                    lambda: self._graph.product(space.params, vectors)
                )
        except RuntimeError as error:
            if not lacks_derivative(error):
                raise
        if self._on_any_rank(products is None) or products is None:
            return None
        product = space.layout.gather(products)
        if objective.calls.ranks.group is not None:
            objective.calls.ranks.average(product, space.params)
        if objective.sign < 0:
            product = -product
        return product if objective.decay is None else product.addcmul(objective.decay, v)

    def _by_difference(self, v: Tensor, fraction: float = 1.0) -> Tensor:
        divisor = self.spacing.divisor(self.face.lengths(v), self.is_central).item()
        if divisor == 0:
            return torch.zeros_like(v)
        if not divisor < math.inf:
            raise NoHessian
        for _ in range(_MOST_SHORTENINGS):
            if (change := self._gradient_change(v / divisor * fraction)) is not None:
                return change * (divisor / fraction)
            fraction *= _SHORTENING
        raise NoHessian

    def _gradient_change(self, step: Tensor) -> Tensor | None:
        """The change of the Euclidean gradient over this step, measured within the bounds."""
        span = 2 if self.is_central else 1
        ahead, behind = step, (1 - span) * step
        if self.space.has_bounds:
            shift = self.face.shift_inside(ahead, behind)
            if shift.isnan().any():
                return None
            ahead, behind = ahead + shift, behind + shift
        first, second = self._gradient_after(ahead), self._gradient_after(behind)
        return None if first is None or second is None else (first - second) / span

    def _gradient_after(self, step: Tensor) -> Tensor | None:
        if not step.any():
            return self.here.euclidean
        self._reserve_evaluation()
        arrival = self.space.path(self.here.point, step).at(1.0, 1.0)
        self._graph.is_wanted = False
        try:
            result = arrival and self._objective.at(self.here.point, arrival[0], None)
        finally:
            self._graph.is_wanted = True
        return result[0].euclidean if result and result[0].is_finite else None

    def _reserve_evaluation(self) -> None:
        if self._objective.remaining < 2:
            raise OutOfEvaluations

    def _on_any_rank(self, flag: bool) -> bool:
        ranks = self._objective.calls.ranks
        return flag if ranks.group is None else any(ranks.exchange(Topic.TRIAL, flag)[0])
