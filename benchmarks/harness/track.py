"""Times one solver on one problem, from outside the solver."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from problems import large, small
from torch import Tensor

from .contestants import scipy_lbfgsb

PROBLEMS = small.TUNED_ON | small.HELD_BACK | large.TUNED_ON | large.HELD_BACK
# A run is done at its first loss within this share of the starting gap from the optimum.
ACCURACY = {torch.float64: 1e-9, torch.float32: 1e-5}


class Result(NamedTuple):
    seconds: float
    """Infinite if the target was missed."""
    evaluations: int
    in_closure: float
    """Seconds from each call of the loss to the end of its backward pass."""


class _Over(BaseException):
    """Not an `Exception`, so that no solver can catch it."""


class Track:
    """The default clock, CPU time, ignores other jobs. It suits only runs on one thread."""

    def __init__(self, name: str, clock: Callable[[], float] = time.process_time) -> None:
        self._clock = clock
        self.problem = problem = PROBLEMS[name]()
        starts = [x for _, x in problem.blocks]
        self.optimum = problem.optimum
        if self.optimum is None:  # SciPy's last word, in float64
            wide = [(kind, x.double()) for kind, x in problem.blocks]
            pairs = 100 if sum(x.numel() for x in starts) < 2000 else 10
            self.optimum = scipy_lbfgsb(wide, problem.loss, pairs, ftol=1e-15)
        self.margin = ACCURACY[starts[0].dtype] * (problem.loss(*starts).item() - self.optimum)

    def run(
        self, solver: Callable, seconds: float, evaluations: float = math.inf, split: bool = False
    ) -> Result:
        """`split` also times the backward passes; it suits solvers that call `backward`."""
        calls: list[list[float]] = []
        finish = math.inf

        def loss(*points: Tensor) -> Tensor:
            nonlocal finish
            calls.append(span := [self._clock()])
            value = self.problem.loss(*points)
            span.append(self._clock())
            if abs(value.item() - self.optimum) <= self.margin:
                finish = span[-1] - began
            if finish < math.inf or span[-1] - began > seconds or len(calls) >= evaluations:
                raise _Over
            if split:  # run the backward pass here, and hand the solver a stand-in
                value.backward()
                span.append(self._clock())
                return _Differentiated(value)
            return value

        began = self._clock()
        # A solver that raises has missed the target.
        with warnings.catch_warnings(), suppress(_Over, Exception):
            warnings.simplefilter("ignore")
            solver(self.problem.blocks, loss)
        return Result(finish, len(calls), sum(span[-1] - span[0] for span in calls))


class _Differentiated(NamedTuple):
    """A loss whose backward pass is done."""

    value: Tensor

    def backward(self) -> None:
        pass

    def detach(self) -> Tensor:
        return self.value.detach()
