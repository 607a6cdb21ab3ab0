"""The function that a step minimizes: set the point, call the closure, read the gradient."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..criteria import RELIABLE_DIGITS
from ..interop import exceptions
from ..interop.autograd import convolution_eps
from ..interop.ranks import Topic
from ..precision import dot
from ..space.iterate import Iterate, read, root
from ..space.product import Point, Space
from .calls import Call, Calls, Result

# A `LinAlgError` is taken to come from the weights, until so many trials in a row have raised.
_ERRORS_BEFORE_PROOF = 3


class ProjectionFound(BaseException):
    """Abandons a search that began before the closure was known to change the weights.

    It is no `Exception`, so that a user's search does not catch it.
    """


@dataclass
class Projection:
    """What is known of the map P that a closure applies to the weights; see `projection.py`.

    Attributes:
        is_active: Whether P has lately changed a point, so that gradients must be mapped.
        comes_last: Whether the closure applies P after it has computed the loss, which is then not
            that of the weights it leaves. `None` until that has been tried.
    """

    is_found: bool = False
    is_active: bool = False
    comes_last: bool | None = None


class Objective(ABC):
    """The loss during one `step`: the same function at every call, and on every rank.

    Args:
        calls: Its first call must have been made.
        projection: It lasts from step to step.
        decay: For each entry of a flat vector, the λ of the term ½·λx² that is added to the loss.

    Attributes:
        failed_trials: Those at which the closure raised, and the weights were the cause.
    """

    def __init__(
        self,
        calls: Calls,
        space: Space,
        projection: Projection,
        maximize: bool = False,
        decay: Tensor | None = None,
    ) -> None:
        self.calls, self.space, self.projection = calls, space, projection
        self.sign = -1.0 if maximize else 1.0
        self.failed_trials = 0
        self.decay = decay
        self._errors_in_a_row = 0
        self._written: Tensor | None = None
        self._last_trial: Tensor | None = None
        self._gradient_in_params: Tensor | None = None

    @property
    def remaining(self) -> float:
        """How many more evaluations this step may make."""
        return self.calls.cap - self.calls.count

    @property
    def resolution(self) -> float:
        """The relative error to expect of the loss."""
        return max(self.calls.loss_eps, self.space.eps) ** RELIABLE_DIGITS

    def noise_at(self, here: Iterate, sensitivity: float | None = None) -> float:
        """Changes of the loss below this may be rounding. `Ray` explains the sensitivity."""
        if sensitivity is None:
            product = here.euclidean * here.point.x
            sensitivity = root(*read([(product, product)]))
        return self.resolution * (abs(here.loss) + sensitivity) + self.space.tiny

    @property
    def product_eps(self) -> float:
        """The rounding of the closure's products and convolutions under TF32; 0 if exact."""
        if self.space.eps != torch.finfo(torch.float32).eps:
            return 0.0
        calls, device = self.calls, self.space.layout.device
        return calls.replay.precision.product_eps or convolution_eps(calls.first_result, device)

    def first_iterate_at(self, expected: Point) -> Iterate | None:
        """The result of the first call, or `None` if the parameters do not hold this point."""
        iterate, change = self._read_first(expected, expected.x)
        return self._completed_first(iterate) if change == 0 else None

    def first_iterate(self, held: Tensor, point: Point) -> Iterate:
        """The result of the first call, which left the values `held`.

        If the point is not those, since they had to be put back on the manifold, it is evaluated.
        """
        self._written = held
        iterate = self._read_first(point, None)[0]
        if held is not point.x and iterate.is_finite:
            return self.evaluate_accepted(point) or iterate
        return self._completed_first(iterate)

    def _completed_first(self, iterate: Iterate) -> Iterate:
        is_needed = self.projection.is_active and iterate.is_finite and self._can_evaluate
        return self._with_mapped_gradient(iterate) if is_needed else iterate

    def _read_first(self, point: Point, expected: Tensor | None) -> tuple[Iterate, float]:
        if self.calls.ranks.group is not None:  # one rank may have failed since the first call
            self.calls.ranks.exchange(Topic.TRIAL)
        iterate, _, change = self._read(point, self.calls.first_loss, None, expected)
        return iterate, change

    @property
    def _can_evaluate(self) -> bool:
        return self.calls.has_closure and self.remaining >= 1

    def evaluate_accepted(self, point: Point) -> Iterate | None:
        """Evaluate outside any search. `None` if no call is left, or the result is not finite."""
        try:
            result = self.at(point, point, None) if self._can_evaluate else None
        except ProjectionFound:  # it is raised only once, and there is no search to abandon
            return self.evaluate_accepted(point)
        return result[0] if result and result[0].is_finite else None

    def at(
        self, start: Point, point: Point, velocity: Tensor | None
    ) -> tuple[Iterate, float] | None:
        """The iterate and the slope along `velocity`; `None` if the loss is not defined there.

        Args:
            start: An accepted point, at which the closure is known to work.
        """
        call = self._call_at(point.x)
        self._errors_in_a_row = (self._errors_in_a_row + 1) * (call.result > Result.NO_LOSS)
        if call.result is Result.SUSPECT or self._errors_in_a_row == _ERRORS_BEFORE_PROOF:
            self._prove_that_weights_caused(call, point.x, start.x)
        elif call.result is Result.NOT_DEFINITE:
            self.calls.warnings.setdefault("failed trial", exceptions.advice(call.error))
        if call.result is not Result.LOSS:
            self.failed_trials += call.result is not Result.NO_LOSS
            return None
        iterate, slope, change = self._read(point, call.loss, velocity, point.x)
        if (change > 0 or self.projection.is_active) and iterate.is_finite:
            return self._projected_trial(iterate, call, velocity)
        return iterate, slope

    @abstractmethod
    def _projected_trial(
        self, iterate: Iterate, call: Call, velocity: Tensor | None
    ) -> tuple[Iterate, float] | None:
        """As `at`, for a closure that changes the weights."""

    @abstractmethod
    def _with_mapped_gradient(self, iterate: Iterate) -> Iterate:
        """The same point, with the part of the gradient that such a closure lets act."""

    def place(self, x: Tensor) -> None:
        """Write these values into the parameters."""
        if x is not self._written:
            self._written = None  # an interrupt may leave the parameters half written
            self.space.write(x)
            self._written = x

    def accept(self, x: Tensor) -> None:
        """Note that the run has moved to this trial."""
        if x is self._last_trial:
            self.calls.replay.note_accepted()

    def leave_gradient(self, iterate: Iterate) -> None:
        """Make `grad` the closure's gradient at the accepted point, and not at the last trial."""
        if self.calls.has_closure and iterate.euclidean is not self._gradient_in_params:
            flat = iterate.euclidean
            flat = flat if self.decay is None else flat - self.decay * iterate.point.x
            gradients = self.space.layout.tensors(self.sign * flat)
            for param, gradient in zip(self.space.params, gradients, strict=True):
                param.grad = gradient.to(getattr(param, "grad_dtype", None) or param.dtype)

    def _call_at(self, x: Tensor) -> Call:
        self.place(x)
        self._last_trial = x
        self._written = self._gradient_in_params = None  # the closure may change both
        return self.calls.again(lambda: self._change_from(x))

    def _change_from(self, x: Tensor) -> Tensor:
        return self.space.layout.distance(self.space.params, x)

    def _read(
        self, point: Point, loss: Tensor | float, velocity: Tensor | None, written: Tensor | None
    ) -> tuple[Iterate, float, float]:
        """The iterate, the slope, and how far the parameters are from the values `written`."""
        space, ranks = self.space, self.calls.ranks
        scalars = [] if written is None else [self._change_from(written)]
        euclidean = space.layout.gather(_dense_gradients(space.params))
        if ranks.group is None:
            self._gradient_in_params = euclidean
        else:
            ranks.average(euclidean, space.params)
        if self.sign < 0:
            loss, euclidean = -loss, euclidean.neg_()
        if self.decay is not None:
            shrinkage = self.decay * point.x
            loss = loss + dot(shrinkage, point.x) / 2
            euclidean += shrinkage
        iterate, slope, changes = Iterate.at(space, point, loss, euclidean, velocity, scalars)
        if changes == [0]:  # so they need not be written again
            self._written = written
        return iterate, slope, sum(changes)

    def _prove_that_weights_caused(self, call: Call, trial: Tensor, accepted: Tensor) -> None:
        """Raise the call's error, unless it recurs at the trial and not at the accepted point.

        What `max_eval` leaves no room to check is given the benefit of the doubt.
        """
        errors = Result.SUSPECT, Result.NOT_DEFINITE
        for x, expected in ((accepted, [Result.LOSS]), (trial, errors)):
            if self.remaining >= 1 and self._call_at(x).result not in expected:
                raise self.calls.error_of(call)
        self.calls.warnings.setdefault("failed trial", exceptions.advice(call.error))


def _dense_gradients(params: Sequence[Tensor]) -> list[Tensor]:
    return [
        torch.zeros_like(param)
        if (gradient := param.grad) is None
        else (gradient if gradient.layout is torch.strided else gradient.to_dense())
        for param in params
    ]
