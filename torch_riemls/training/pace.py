"""The few numbers that all tensors share. They stay on the host."""

import math
from dataclasses import dataclass
from typing import Any

from .moments import newest_weight
from .rates import DECAY_POWER, FULL_RATE_STEPS

# The decays of a fast and a slow running mean of the squared gradient norm.
_BETA, _SLOW_BETA = 0.98, 0.999
# Steps shrink with the gradients once the fast mean's root is this many times below the slow one's.
# A scheduler shrinks them too, so there is more room under one.
_CALM, _SCHEDULED_CALM = 2.0, 4.0
# Adam's ε, as a share of a gradient's usual entry.
_EPSILON = 1e-6
# The moments get a new unit once the gradients are this many times larger or smaller than it.
_UNIT_RANGE = 1e4
# A gradient of this many times the usual norm is an outlier. It would stop Adam for 400 steps.
_OUTLIER = 300.0
# An outlier has recurred if one of at least this share of its size came before. A batch with a rare
# event does that. But an event so rare that it needs this factor comes in no run often enough.
_ALIKE, _WILD = 0.1, 1e5
# After so many like outliers in a row, it is the loss that has changed.
_LONGEST_STREAK = 3
# A step that is taken back shortens the next ones by this factor, and each then regains a little.
_RETREAT, _RECOVERY = 0.25, 1.02
# Adam's customary rates are below this, and a deliberate multiplier seldom is.
HABITUAL_LR = 0.05


@dataclass
class GradientScale:
    """Keeps the moments in range, and wild gradients out of them.

    Attributes:
        unit: Gradients are divided by it, so that no square can under- or overflow. It stays 1
            unless they are very large or small.
        usual: The running root mean square of the gradient norms that were not zero.
        lasting: The same with a long memory.
        count: How many those were.
        outlier: The norm of the last gradient that was refused.
        streak: How many in a row have been.
    """

    unit: float = 1.0
    usual: float = 0.0
    lasting: float = 0.0
    count: int = 0
    outlier: float = 0.0
    streak: int = 0

    def is_wild(self, norm: float) -> bool:
        """Whether to refuse a gradient. One that is large for a reason comes again, and passes."""
        has_recurred = self.outlier >= _ALIKE * norm and (
            norm <= _WILD * self.lasting or self.streak >= _LONGEST_STREAK
        )
        if has_recurred or not self._is_outlier(norm):
            return False
        self.outlier, self.streak = norm, self.streak + 1
        return True

    def _is_outlier(self, norm: float) -> bool:
        return self.count > 0 and norm > _OUTLIER * max(self.usual, self.lasting)

    def is_outdated_by(self, norm: float) -> bool:
        """Whether the gradients so far are of no use beside this one.

        Outliers in a row come from another loss, or from a pole on which the weights have landed.
        And nothing but the second gradient can show that the first was an outlier.
        """
        first_was_wild = self.count == 1 and 0 < _OUTLIER * norm < self.usual
        return first_was_wild or (self.streak >= _LONGEST_STREAK and self._is_outlier(norm))

    def add(self, norm: float) -> float:
        """Take in a gradient's norm. Returns the old unit over the new one, which is mostly 1."""
        self.streak = 0
        if not norm:
            return 1.0
        self.count += 1
        self.usual = _with_term(self.usual, norm, newest_weight(_BETA, self.count))
        self.lasting = _with_term(self.lasting, norm, newest_weight(_SLOW_BETA, self.count))
        old = self.unit
        if not 1 / _UNIT_RANGE < self.usual / self.unit < _UNIT_RANGE:
            self.unit = self.usual
        return old / self.unit

    def damping(self, is_scheduled: bool) -> float:
        """Multiplies the estimated rates.

        Adam's steps keep their length however small the gradients become. So it cannot settle at a
        minimum, and between two rare events it runs much farther than either brings it back (Reddi,
        Kale and Kumar, ICLR 2018). This gives it a long memory of their size alone.
        """
        room = _SCHEDULED_CALM if is_scheduled else _CALM
        return min(1.0, room * self.usual / self.lasting) if self.lasting else 1.0

    def epsilon(self, size: int) -> float:
        """In the unit, for a gradient with this many entries."""
        return _EPSILON * (self.usual / self.unit or 1.0) / math.sqrt(size)


def _with_term(root_mean_square: float, term: float, weight: float) -> float:
    return math.hypot(math.sqrt(1 - weight) * root_mean_square, math.sqrt(weight) * term)


@dataclass
class Schedule:
    """The optimizer's own decay, which stops where it is once something else schedules `lr`.

    Attributes:
        iteration: Those that were completed.
        decay: The share of its limit that a rate may reach: 1 at first, and then less and less.
        caution: Multiplies the rates after a step was taken back.
        lr: The largest of the groups' in the last step; `highest_lr` is that of all steps.
        groups: How many there were. A new group's `lr` is no sign of a schedule.
    """

    iteration: int = 0
    decay: float = 1.0
    caution: float = 1.0
    is_external: bool = False
    lr: float = 0.0
    highest_lr: float = 0.0
    groups: int = 0

    def note_lr(self, groups: list[dict[str, Any]]) -> float | None:
        """Look for a scheduler, or for code that sets `lr` itself. Returns its peak, if known."""
        lr = max(float(group["lr"]) for group in groups)
        has_grown, self.groups = len(groups) != self.groups, len(groups)
        has_scheduler = any("initial_lr" in group for group in groups)
        self.is_external |= has_scheduler or (
            bool(lr and self.lr) and lr != self.lr and not has_grown
        )
        is_rising = lr > self.highest_lr
        self.lr, self.highest_lr = lr or self.lr, max(lr, self.highest_lr)
        if has_scheduler:
            bases = (group.get("max_lr", group.get("initial_lr", 0)) for group in groups)
            return max(self.highest_lr, *map(float, bases))
        return None if is_rising else self.highest_lr

    def advance(self) -> None:
        self.iteration += 1
        self.caution = min(1.0, self.caution * _RECOVERY)
        if not self.is_external and self.iteration > FULL_RATE_STEPS:
            self.decay *= (1 - 1 / self.iteration) ** DECAY_POWER

    def retreat(self) -> None:
        self.caution *= _RETREAT
