"""The loop that `Wolfe`, `HagerZhang` and `Exact` share: lengthen the step, then narrow in."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from .base import GuardedSearch
from .interpolation import Sample
from .line import Line


@dataclass
class Bracket:
    """An acceptable step lies between a step that is too short and one that is too long."""

    short: Sample
    long: Sample = Sample(math.inf, math.inf, math.nan)

    @property
    def width(self) -> float:
        return self.long.step - self.short.step

    @property
    def middle(self) -> float:
        return (self.short.step + self.long.step) / 2

    def holds(self, step: float) -> bool:
        return self.short.step < step < self.long.step


class BracketingSearch(GuardedSearch):
    def search_from(self, line: Line, step: float) -> float | None:
        bracket = Bracket(line.sample(0))
        steps = itertools.chain(self._lengthen(line, bracket, step), self.narrow(bracket))
        for step in steps:
            if not bracket.holds(step):  # at `max_step`, or no float is left between the ends
                break
            if self.accepts(line, step, bracket):
                return step
            if self.is_short(line, step):
                bracket.short = line.sample(step)
            else:
                bracket.long = line.sample(step)
        return None

    def _lengthen(self, line: Line, bracket: Bracket, step: float) -> Iterator[float]:
        while bracket.long.step == math.inf:
            before = bracket.short
            yield step
            step = min(self.extrapolate(before, bracket.short), line.max_step)

    @abstractmethod
    def extrapolate(self, before: Sample, last: Sample) -> float:
        """The next step, after two samples that were both too short."""

    @abstractmethod
    def accepts(self, line: Line, step: float, bracket: Bracket) -> bool: ...

    @abstractmethod
    def is_short(self, line: Line, step: float) -> bool:
        """Whether a step that was not accepted becomes the short end of the bracket."""

    @abstractmethod
    def narrow(self, bracket: Bracket) -> Iterator[float]:
        """Steps inside the bracket, which the caller updates after each."""
