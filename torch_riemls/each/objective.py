"""Each member's loss and gradient at a point."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import criteria
from ..geometry.base import row_dot, safe_row_norm
from ..interop.autograd import convolution_eps
from ..space.parameters import refuse_dependence_on_basis
from .function import BatchFunction
from .isolation import IndependenceCheck, Refusal
from .space import BatchSpace, Points


class Iterates(NamedTuple):
    """A point of each member, with what the loss is like there."""

    points: Points
    loss: Tensor
    euclidean: Tensor
    gradient: Tensor
    grad_norm: Tensor
    sensitivity: Tensor
    """‖g∘x‖. Rounding the point changes the loss by eps times this, even where the loss is zero."""
    noise: Tensor
    """Changes of the loss below this may be rounding."""

    @property
    def is_finite(self) -> Tensor:
        return self.loss.abs().maximum(self.grad_norm) < math.inf


class Objective:
    """The function to minimize: the user's, negated if it is maximized.

    Making it takes the first call. The parameters that get a gradient there are those that move.

    Attributes:
        start: The iterates of that call.
        product_eps: The rounding of the loss under TF32 or in half precision; 0 if it has none.
    """

    def __init__(self, function: BatchFunction, maximize: bool) -> None:
        self.function, self.space = function, (whole := function.space)
        self.sign = -1.0 if maximize else 1.0
        self._has_lifted = False
        losses = self._checked(function(whole.start().x))
        eps = max(whole.eps, torch.finfo(losses.dtype).eps)
        self._independence = IndependenceCheck(whole.count, eps)
        self._resolution = eps**criteria.RELIABLE_DIGITS
        self._tiny = max(whole.tiny, torch.finfo(losses.dtype).tiny)
        if whole.eps > torch.finfo(torch.float64).eps:
            eps = max(eps, function.replay.precision.product_eps)
            eps = max(eps, convolution_eps(losses, whole.device))
        self.product_eps = eps if eps > whole.eps else 0.0

        gradients = self._gradients(losses)
        used = [index for index, gradient in enumerate(gradients) if gradient is not None]
        if not used:
            raise Refusal("The result of loss_fn does not depend on a trainable parameter.")
        size = losses.detach().nan_to_num(0, 0, 0).norm()
        refuse_dependence_on_basis(whole.params, gradients, whole.names, size)
        self.space = function.space = BatchSpace([whole.parts[i] for i in used], losses.dtype)
        self.start = self._read(self.space.start(), losses, [gradients[i] for i in used])

    def choose(self, which: Tensor, iterates: Iterates, others: Iterates) -> Iterates:
        """`iterates` for the members in the mask, and `others` for the rest."""
        points = self.space.choose(which, iterates.points, others.points)
        pairs = zip(iterates[1:], others[1:], strict=True)
        return Iterates(points, *(torch.where(which, a, b) for a, b in pairs))

    def at(self, which: Tensor, trials: Points, here: Iterates) -> Iterates:
        """Evaluate these members at their trials. All others, and any that raise, get NaN.

        A member whose trial gives NaN on a bound is evaluated just inside, then and from there on.
        One whose trial is at a pole gets NaN.
        """
        space = self.space
        if not space.has_bounds:
            return self._at(which, trials, here)
        if self._has_lifted:
            trials = space.lifted(space.is_lifted(here.points), trials)
        found = self._at(which, trials, here)
        fails = which & ~found.is_finite & (found.loss != math.inf)
        if fails.any() and self.function.remaining >= 1:
            inside = space.lifted(fails, trials)
            if (fails := fails & (inside.x != trials.x).any(-1, keepdim=True)).any():
                self._has_lifted = True
                found = self.choose(fails, self._at(fails, inside, here), found)
        move = (found.points.x - here.points.x).abs_()
        variation, old_variation = (row_dot(each.gradient.abs(), move) for each in (found, here))
        is_rejected = criteria.is_at_pole(found.loss, variation, here.loss, old_variation)
        return found._replace(loss=found.loss.masked_fill(is_rejected, math.nan))

    def _at(self, which: Tensor, trials: Points, here: Iterates) -> Iterates:
        losses, which = self.function.at_trials(which, trials.x, here.points.x)
        found = here
        if losses is not None:
            found = self._read(trials, self._checked(losses), self._gradients(losses))
        return found._replace(loss=found.loss.where(which, math.nan))

    def _checked(self, losses: Any) -> Tensor:
        got = type(losses).__name__
        if isinstance(losses, Tensor):
            if losses.shape == (self.space.count,) and losses.is_floating_point():
                return losses
            got = f"a {losses.dtype} tensor of the shape {tuple(losses.shape)}"
        raise Refusal(
            "loss_fn must return one real loss for each problem, as a tensor of the shape "
            f"({self.space.count},), but returned {got}. Sum over every axis but the first."
        )

    def _gradients(self, losses: Tensor) -> list[Tensor | None]:
        """Of each loss, by its own member's parameters; `None` for one that is not used."""
        function, space = self.function, self.space

        def backward(weights: Tensor, keeps_graph: bool = True) -> list[Tensor | None]:
            return function.replay.call(
                lambda: torch.autograd.grad(
                    losses, space.params, weights, keeps_graph, allow_unused=True
                )
            )

        if not losses.requires_grad:
            return [None] * len(space.params)
        self._independence.run(function.evaluations, losses, lambda w: space.gather(backward(w)))
        return backward(torch.ones_like(losses), keeps_graph=False)

    def _read(self, points: Points, losses: Tensor, gradients: list[Tensor | None]) -> Iterates:
        space = self.space
        euclidean = self.sign * space.gather(gradients)
        loss = self.sign * losses.detach().to(space.dtype).unsqueeze(-1)
        gradient = space.gradient(points, euclidean)
        sensitivity = safe_row_norm(euclidean * points.x).nan_to_num_(0.0, 0.0)
        noise = (loss.abs() + sensitivity).mul_(self._resolution).add_(self._tiny)
        grad_norm = safe_row_norm(gradient)
        return Iterates(points, loss, euclidean, gradient, grad_norm, sensitivity, noise)
