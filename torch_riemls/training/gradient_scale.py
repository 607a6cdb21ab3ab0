"""The usual size of one tensor's gradients, and what follows from it. It is kept on the host."""

import math
from dataclasses import dataclass

from .adam import newest_weight

# The decay of the long memory of the gradients' size.
SLOW_BETA = 0.999
# Steps shrink with the gradients, once these are this many times smaller than in the long run.
SLOWDOWN_ONSET = 4.0
# A gradient surges if it is the largest so far, and this many times the recent size. One step
# lowers the rate by at most the second factor, since a single bad batch is no sign of instability.
SURGE_RATIO, DEEPEST_CUT = 3.0, 0.5
# A gradient of this many times the largest recent norm is an outlier. It would stall Adam for
# hundreds of steps.
OUTLIER_RATIO = 300.0
# Rare classes and second tasks give large gradients again and again, and these must not be skipped
# for good. So each outlier raises the threshold by the first factor, and each other gradient lowers
# it by the second.
THRESHOLD_RISE, THRESHOLD_FALL = 1.5, 0.9999
# After so many outliers in a row, it is the loss that has changed, and the moments start anew.
MOST_OUTLIERS_IN_A_ROW = 3
# The first gradients have nothing to be compared with. They were outliers if one of the next
# `PROBATION` gradients is `DROP_RATIO` times smaller than all of them.
PROBATION, DROP_RATIO = 20, 30.0
# The moments get a new unit once the gradients are this many times larger or smaller than it.
UNIT_RANGE = 1e6


@dataclass
class GradientScale:
    """Keeps the moments in the dtype's range, and outliers out of them.

    Attributes:
        unit: Gradients are divided by it, so that no square can under- or overflow. It stays 1
            unless they are very large or small.
        recent: The running root mean square of the nonzero gradients' norms, with Adam's β₂.
        long_run: The same with a long memory.
        smallest: The smallest of those norms.
        largest: The largest, which fades as slowly as `long_run` does.
        count: The number of nonzero gradients.
        steps: The number of all gradients from the first nonzero one on, for Adam's bias.
        threshold: The ratio to the largest norm from which a gradient is skipped.
        outliers_in_a_row: How many have just been skipped.
    """

    unit: float = 1.0
    recent: float = 0.0
    long_run: float = 0.0
    smallest: float = 0.0
    largest: float = 0.0
    count: int = 0
    steps: int = 0
    threshold: float = OUTLIER_RATIO
    outliers_in_a_row: int = 0

    def should_skip(self, norm: float) -> bool:
        return self._exceeds(norm, self.threshold) and not self.is_outdated_by(norm)

    def note_skip(self) -> None:
        self.threshold *= THRESHOLD_RISE
        self.outliers_in_a_row += 1

    def is_outdated_by(self, norm: float) -> bool:
        """Whether the gradients so far say nothing about this one and those to come."""
        if self.outliers_in_a_row >= MOST_OUTLIERS_IN_A_ROW and self._exceeds(norm, OUTLIER_RATIO):
            return True
        return self.count <= PROBATION and 0 < DROP_RATIO * norm < self.smallest

    def rate_cut(self, norm: float) -> float:
        """What this gradient multiplies the rate by, until that recovers. It is mostly 1.

        A rate that is too high shows in gradients that grow from step to step. Left alone, they
        would inflate the second moments, and so stall the run long after the loss has settled.
        """
        usual = max(SURGE_RATIO * self.recent, self.largest)
        return max(usual / norm, DEEPEST_CUT) if norm > usual > 0 else 1.0

    def _exceeds(self, norm: float, ratio: float) -> bool:
        return norm > ratio * self.largest > 0

    def add(self, norm: float, beta: float) -> float:
        """Take in a gradient's norm. Returns the old unit over the new one, which is mostly 1."""
        self.outliers_in_a_row = 0
        self.steps += bool(norm or self.steps)
        if not norm:
            return 1.0
        self.threshold = max(THRESHOLD_FALL * self.threshold, OUTLIER_RATIO)
        if self._exceeds(norm, OUTLIER_RATIO):  # from now on, its size counts as usual
            self.threshold = OUTLIER_RATIO
        self.count += 1
        self.smallest = min(self.smallest or norm, norm)
        self.largest = max(SLOW_BETA * self.largest, norm)
        self.recent = _with_term(self.recent, norm, newest_weight(beta, self.count))
        self.long_run = _with_term(self.long_run, norm, newest_weight(SLOW_BETA, self.count))
        old_unit = self.unit
        if not 1 / UNIT_RANGE < self.recent / self.unit < UNIT_RANGE:
            self.unit = self.recent
        return old_unit / self.unit

    @property
    def slowdown(self) -> float:
        """Multiplies the tensor's rate.

        Adam's steps keep their length however small the gradients become. So it cannot settle at a
        minimum, and between two rare events it runs much farther than either brings it back (Reddi,
        Kale and Kumar, ICLR 2018). This gives it a long memory of the gradients' size.
        """
        return min(1.0, SLOWDOWN_ONSET * self.recent / self.long_run) if self.long_run else 1.0

    def usual_entry(self, size: int) -> float:
        """In the unit, for a gradient with this many entries."""
        return (self.recent / self.unit or 1.0) / math.sqrt(size)


def _with_term(root_mean_square: float, term: float, weight: float) -> float:
    return math.hypot(math.sqrt(1 - weight) * (root_mean_square or term), math.sqrt(weight) * term)
