"""Set the points, call the user's function, read each member's loss and gradient."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..criteria import RELIABLE_DIGITS, is_at_pole
from ..evaluate.autograd import has_reentrant_checkpoint, refuse_inference_mode
from ..evaluate.exceptions import may_be_caused_by_weights
from ..evaluate.replay import Replay
from ..geometry.base import row_dot, safe_row_norm
from ..linear.factorizations import FailuresAsNaN
from ..precision import convolution_eps
from .independence import IndependenceCheck
from .space import BatchSpace, Points

# The calls that may be spent on finding out whose trials raise. One such member among 100,000
# takes 34. Whoever is not cleared by then takes a shorter step too.
_MOST_BISECTION_CALLS = 100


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


class LossFunction:
    """The user's function, with the same random numbers in every call.

    Attributes:
        evaluations: Its calls so far.
    """

    def __init__(
        self, loss_fn: Callable[[], Tensor], like: Tensor, replay: Replay, budget: float
    ) -> None:
        self.evaluations = 0
        self._loss_fn, self._replay, self._budget = loss_fn, replay, budget
        self._count = len(like)
        self._independence = IndependenceCheck(self._count, like.device)
        self._mode: AbstractContextManager[object] = nullcontext()
        self._convolution_eps = 0.0
        self._began = time.perf_counter()

    @property
    def remaining(self) -> float:
        return self._budget - self.evaluations

    @property
    def product_eps(self) -> float:
        return self._replay.precision.product_eps or self._convolution_eps

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def losses(self) -> Tensor:
        """With their graph. Once a factorization has raised, its failures become NaN instead."""
        try:
            return self._call()
        except torch.linalg.LinAlgError:
            if isinstance(self._mode, FailuresAsNaN) or self.remaining < 1:
                raise
        self._mode = FailuresAsNaN()
        return self._call()

    def _call(self) -> Tensor:
        if self.evaluations:
            self._replay.rewind()
        self.evaluations += 1
        with self._mode:
            losses = self._replay.call(self._loss_fn)
        if self.evaluations == 1 and isinstance(losses, Tensor):
            refuse_inference_mode()
            if has_reentrant_checkpoint(losses):
                raise ValueError(
                    "The losses pass through a reentrant checkpoint, which hides its part of the "
                    "gradient from minimize_each. Call checkpoint with use_reentrant=False."
                )
            self._convolution_eps = convolution_eps(losses, losses.device)
        return losses

    def gradients(self, losses: Tensor, params: Sequence[Tensor]) -> list[Tensor | None]:
        """Of each loss, by its own member's parameters; `None` for one that is not used."""
        self._check(losses)

        def backward(weights: Tensor, keeps_graph: bool) -> list[Tensor | None]:
            found = self._replay.call(
                lambda: torch.autograd.grad(losses, params, weights, keeps_graph, allow_unused=True)
            )
            return [None if each is None else each.to_dense() for each in found]

        def for_check(weights: Tensor) -> list[Tensor]:
            with suppress(RuntimeError):  # some compiled graphs allow only one backward pass
                return [each for each in backward(weights, True) if each is not None]
            return []

        if not losses.requires_grad:
            return [None] * len(params)
        if self._independence.is_due(self.evaluations):
            self._independence.run(losses, for_check)
        return backward(torch.ones_like(losses), False)

    def _check(self, losses: object) -> None:
        got = type(losses).__name__
        if isinstance(losses, Tensor):
            if losses.shape == (self._count,) and losses.is_floating_point():
                return
            got = f"a {losses.dtype} tensor of the shape {tuple(losses.shape)}"
        raise ValueError(
            "loss_fn must return one real loss for each problem, as a tensor of the shape "
            f"({self._count},), but returned {got}. Sum or average over every axis but the first."
        )


class Objective:
    """The function to minimize: the user's on the space's points, negated if it is maximized.

    Attributes:
        trial_error: Describes the first exception that was put down to a trial, if there was one.
    """

    def __init__(
        self, function: LossFunction, space: BatchSpace, loss_dtype: torch.dtype, maximize: bool
    ) -> None:
        self.function, self.space = function, space
        self.trial_error: str | None = None
        self._has_lifted = self._has_lost_track = False
        self._was_changed = space.full(False)
        self.sign = -1.0 if maximize else 1.0
        self._loss_eps = max(space.eps, torch.finfo(loss_dtype).eps)
        self._resolution = self._loss_eps**RELIABLE_DIGITS
        self._tiny = max(space.tiny, torch.finfo(loss_dtype).tiny)

    @property
    def product_eps(self) -> float:
        """The rounding of the loss under TF32 or in half precision; 0 if it has the space's."""
        is_float32 = self.space.eps > torch.finfo(torch.float64).eps
        eps = max(self._loss_eps, self.function.product_eps if is_float32 else 0.0)
        return eps if eps > self.space.eps else 0.0

    def read(self, points: Points, losses: Tensor, gradients: Sequence[Tensor | None]) -> Iterates:
        """The iterates from one call's results."""
        space = self.space
        pairs = zip(gradients, space.params, strict=True)
        euclidean = space.join([torch.zeros_like(p) if g is None else g for g, p in pairs])
        loss = self.sign * losses.detach().to(space.dtype).unsqueeze(-1)
        gradient = space.gradient(points, euclidean.mul_(self.sign))
        sensitivity = safe_row_norm(euclidean * points.x).nan_to_num_(0.0, 0.0)
        noise = (loss.abs() + sensitivity).mul_(self._resolution).add_(self._tiny)
        grad_norm = safe_row_norm(gradient)
        return Iterates(points, loss, euclidean, gradient, grad_norm, sensitivity, noise)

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
        pull, old_pull = (row_dot(each.gradient.abs(), move) for each in (found, here))
        is_rejected = is_at_pole(found.loss, pull, here.loss, old_pull)
        return found._replace(loss=found.loss.masked_fill(is_rejected, math.nan))

    def _at(self, which: Tensor, trials: Points, here: Iterates) -> Iterates:
        result = self._attempt(which, trials, here)
        if isinstance(result, Iterates):
            return result
        # The trials are to blame only if the error recurs there, and not at the accepted points.
        for members, should_raise in ((which, True), (torch.zeros_like(which), False)):
            if self.function.remaining < 1:
                break
            if isinstance(self._attempt(members, trials, here), Exception) != should_raise:
                raise result
        first_line = str(result).partition("\n")[0]
        self.trial_error = self.trial_error or f"{type(result).__name__} ({first_line})"
        return self._bisect(which, trials, here)

    def _attempt(self, which: Tensor, trials: Points, here: Iterates) -> Iterates | Exception:
        """One call, with the other members at their accepted points."""
        self.space.write(x := torch.where(which, trials.x, here.points.x))
        try:
            losses = self.function.losses()
        except Exception as error:
            if not may_be_caused_by_weights(error):
                raise
            return error
        is_changed = (self.space.join(self.space.params) != x).any(-1, keepdim=True)
        self._was_changed |= is_changed
        iterates = self.read(trials, losses, self.function.gradients(losses, self.space.params))
        return iterates._replace(loss=iterates.loss.where(which & ~is_changed, math.nan))

    def refuse_unsound_run(self, is_out_of_evaluations: bool) -> None:
        """When the run has ended, since asking the device after each call would slow it down."""
        if self._was_changed.any():
            raise ValueError(
                "loss_fn changes the parameters, which minimize_each cannot follow. State bounds "
                "with Box, and a unit norm with geoopt.Sphere."
            )
        if self._has_lost_track and is_out_of_evaluations:
            raise ValueError(
                f"loss_fn raises {self.trial_error} for too many members to find them one by one. "
                "Keep the parameters valid with Box, or let it return NaN for such a member, as "
                "torch.distributions do with validate_args=False."
            )

    def _bisect(self, which: Tensor, trials: Points, here: Iterates) -> Iterates:
        """Halve the groups whose trials raise, and evaluate those that do not."""
        found = here._replace(loss=self.space.full(math.nan))
        ranks = which.cumsum(0)  # numbers the members in question, from 1
        groups = _halves(range(1, int(ranks[-1]) + 1))
        for _ in range(_MOST_BISECTION_CALLS):
            if not groups or self.function.remaining < 1:
                break
            group = groups.pop(0)
            members = which & (group.start <= ranks) & (ranks < group.stop)
            result = self._attempt(members, trials, here)
            if isinstance(result, Iterates):
                found = self.choose(members, result, found)
            else:
                groups += _halves(group)
        self._has_lost_track |= bool(groups)
        return found


def _halves(group: range) -> list[range]:
    middle = len(group) // 2
    return [group[:middle], group[middle:]] if middle else []
