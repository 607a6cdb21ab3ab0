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


class _Over(BaseException):
    """Not an `Exception`, so that no solver can catch it."""


class Track:
    """Its clock is CPU time, which ignores other jobs, and suits only runs on one thread."""

    def __init__(self, name: str) -> None:
        self.problem = problem = PROBLEMS[name]()
        starts = [x for _, x in problem.blocks]
        self.optimum = problem.optimum
        if self.optimum is None:  # SciPy's last word, in float64
            wide = [(kind, x.double()) for kind, x in problem.blocks]
            pairs = 100 if sum(x.numel() for x in starts) < 2000 else 10
            self.optimum = scipy_lbfgsb(wide, problem.loss, pairs, ftol=1e-15)
        self.margin = ACCURACY[starts[0].dtype] * (problem.loss(*starts).item() - self.optimum)

    def run(self, solver: Callable, seconds: float, evaluations: float = math.inf) -> Result:
        calls, finish = 0, math.inf

        def loss(*points: Tensor) -> Tensor:
            nonlocal calls, finish
            calls += 1
            value = self.problem.loss(*points)
            elapsed = time.process_time() - began
            if abs(value.item() - self.optimum) <= self.margin:
                finish = elapsed
            if finish < math.inf or elapsed > seconds or calls >= evaluations:
                raise _Over
            return value

        began = time.process_time()
        # A solver that raises has missed the target.
        with warnings.catch_warnings(), suppress(_Over, Exception):
            warnings.simplefilter("ignore")
            solver(self.problem.blocks, loss)
        return Result(finish, calls)
