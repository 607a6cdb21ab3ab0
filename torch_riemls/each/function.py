"""Calls the user's function for a whole batch, so that one member's failure harms no other."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..evaluate.replay import Replay
from ..interop.autograd import has_reentrant_checkpoint, refuse_inference_mode
from ..interop.exceptions import may_be_caused_by_weights
from ..linear.factorizations import FailuresAsNaN
from ..report import OptimizationWarning
from .isolation import MOST_BISECTIONS, Refusal, bisect
from .space import BatchSpace


class BatchFunction:
    """The user's function of the parameters, with the same random numbers in every call.

    Attributes:
        everyone: The mask of all members.
        evaluations: Its calls so far.
        trial_error: Describes the first exception that was put down to a trial, if there was one.
        failed_trials: How many trials have raised one.
        recorder: A context in which each call is made.
        has_lost_track: Whether more members have raised at once than bisection could find.
    """

    def __init__(
        self, function: Callable[[], Any], space: BatchSpace, replay: Replay, budget: float
    ) -> None:
        self.space, self.replay = space, replay
        self.everyone = space.full(True)
        self.evaluations = self.failed_trials = 0
        self.trial_error: str | None = None
        self.has_lost_track = False
        self._function, self._budget = function, budget
        self._mode: AbstractContextManager[object] = nullcontext()
        self.recorder: AbstractContextManager[object] = nullcontext()
        self._began = time.perf_counter()

    @property
    def remaining(self) -> float:
        return self._budget - self.evaluations

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def __call__(self, x: Tensor) -> Any:
        """The result at x, with its graph. A factorization that has raised gives NaN instead."""
        written = self.space.write(x)
        try:
            result = self._call()
        except torch.linalg.LinAlgError:
            if isinstance(self._mode, FailuresAsNaN) or self.remaining < 1:
                raise
            self._mode = FailuresAsNaN()
            result = self._call()
        if not self.space.holds(written):
            raise Refusal(
                "The function changes the parameters, which this solver cannot follow. State "
                "bounds with Box, and a unit norm with geoopt.Sphere."
            )
        return result

    def _call(self) -> Any:
        self.evaluations += 1
        if self.evaluations > 1:
            self.replay.rewind()
            return self.replay.call(self._call_in_modes)
        result = self.replay.call_first(self._call_in_modes)
        if has_reentrant_checkpoint(result):
            raise Refusal(
                "The function passes through a reentrant checkpoint, which hides its part of the "
                "gradient. Call checkpoint with use_reentrant=False."
            )
        return result

    def _call_in_modes(self) -> Any:
        with self._mode, self.recorder:
            return self._function()

    def at_trials(self, which: Tensor, trials: Tensor, accepted: Tensor) -> tuple[Any, Tensor]:
        """Evaluate these members at their trials, and the others at their accepted points.

        Returns the result, and for whom it is that of the trial: a member whose trial raises an
        exception stays at its accepted point too. The result is `None` if no member is left.
        """

        def attempt(members: Tensor) -> Any:
            try:
                return self(trials if members is self.everyone else trials.where(members, accepted))
            except Exception as error:
                if isinstance(error, Refusal) or not may_be_caused_by_weights(error):
                    raise
                return error

        def works(members: Tensor) -> bool:
            return not isinstance(attempt(members), Exception)

        result = attempt(which)
        if not isinstance(result, Exception):
            return result, which
        # The trials are to blame only if the error recurs there, and not at the accepted points.
        nobody = torch.zeros_like(which)
        for members, should_work in ((which, False), (nobody, True)):
            if self.remaining >= 1 and works(members) != should_work:
                raise result
        first_line = str(result).partition("\n")[0]
        self.trial_error = self.trial_error or f"{type(result).__name__} ({first_line})"
        self.failed_trials += 1
        cleared, is_complete = bisect(which, works, min(MOST_BISECTIONS, self.remaining - 1))
        self.has_lost_track |= not is_complete
        if not cleared.any():
            return None, nobody
        return self(torch.where(cleared, trials, accepted)), cleared

    def refuse_if_lost(self) -> None:
        """Call when the default budget has run out."""
        if self.has_lost_track:
            raise Refusal(
                f"The function raises {self.trial_error} for too many members to find them one by "
                "one. Keep the parameters valid with Box, or let it return NaN for such a member, "
                "as torch.distributions do with validate_args=False."
            )

    def warn_of_trial_errors(self, solver: str) -> None:
        if self.trial_error:
            warnings.warn(
                f"{solver}: the function raised {self.trial_error} at a trial point, so that step "
                "was shortened. That takes extra calls; return NaN there to spare them.",
                OptimizationWarning,
                stacklevel=3,
            )


@contextmanager
def calling(
    function: Callable[[], Any], space: BatchSpace, budget: float
) -> Iterator[BatchFunction]:
    """The context of a whole run. After a `Refusal` the parameters are as they were."""
    refuse_inference_mode()
    originals = [param.detach().clone() for param in space.params]
    # The outer context turns autograd back on even if Ctrl-C cuts the inner one's exit short.
    with torch.set_grad_enabled(torch.is_grad_enabled()), Replay(space.device, None) as replay:
        replay.randomness.reseed_kernels()
        replay.randomness.is_idle_between_calls = True
        try:
            yield BatchFunction(function, space, replay, budget)
        except Refusal:
            for param, original in zip(space.params, originals, strict=True):
                param.copy_(original)
            raise
