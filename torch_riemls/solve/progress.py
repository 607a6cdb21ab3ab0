"""Watches the steps on one objective for signs that the run is over. The records are saved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from .. import criteria
from ..space import scales
from ..space.iterate import Iterate, Move

# While the loss changes by this many times its noise, an old estimate of the noise will do. It is
# measured again after this many iterations at the latest.
_FAR_ABOVE_NOISE, _NOISE_LIFETIME = 100, 16
# Sums that are not deterministic can change a gradient's norm by this share.
_GRADIENT_REPEATABILITY = 0.01
# One pair from a very long move can make every direction far too long. One deeply cut step can be
# bad luck, but this many in a row show such a pair.
_MOST_DEEP_CUTS = 2


class AcceptedStep(NamedTuple):
    """A move to an evaluated point. `Ray` explains `slope`, `noise` and `sensitivity`.

    Attributes:
        evaluations: How many its search made.
        was_cut_deeply: Whether the search kept only a tiny part of a quasi-Newton step.
    """

    move: Move
    slope: float
    noise: float
    sensitivity: float
    evaluations: int
    was_cut_deeply: bool


@dataclass
class Stall:
    """Notices that the steps no longer lower the loss or the gradient's norm.

    Attributes:
        best_grad_norm: At the last iteration that counted as progress.
        idle_evaluations: Made since either last fell, or since the loss changed beyond its noise.
        has_restarted: Whether the memory was dropped since the loss last changed beyond its noise.
    """

    best_loss: float = math.inf
    best_grad_norm: float = math.inf
    iterations: int = 0
    idle_evaluations: int = 0
    has_restarted: bool = False

    @property
    def is_stalled(self) -> bool:
        return criteria.is_stalled(self.idle_evaluations, self.iterations)

    def record(self, step: AcceptedStep, change: float) -> None:
        here, is_visible = step.move.end, change > step.noise
        if is_visible or here.loss < self.best_loss or here.grad_norm < self.best_grad_norm:
            self.best_loss, self.best_grad_norm = min(self.best_loss, here.loss), here.grad_norm
            self.idle_evaluations = 0
            self.has_restarted = self.has_restarted and not is_visible
        else:
            self.idle_evaluations += step.evaluations
        self.iterations += 1


@dataclass
class ZeroMinimum:
    """Notices that a loss whose least value is zero has vanished.

    Attributes:
        loss: After the last long step; likewise `grad_norm`.
        peak_loss: The largest that any step has begun with, on any objective.
    """

    loss: float = 0.0
    grad_norm: float = 0.0
    peak_loss: float = 0.0

    def is_reached_by(self, move: Move) -> bool:
        """Also records the move."""
        distance, start, end = move.step * move.length, move.start, move.end
        if distance > criteria.LONG_STEP:
            self.loss, self.grad_norm = end.loss, end.grad_norm
        return distance < criteria.SHORT_STEP and (
            max(abs(end.loss), abs(start.loss)) < criteria.VANISHED_LOSS * abs(self.loss)
            or end.grad_norm < criteria.VANISHED_GRADIENT * self.grad_norm
        )

    def is_within_rounding(self, here: Iterate) -> bool:
        eps = here.space.eps
        return criteria.is_within_rounding(here.loss, here.grad_norm, self.peak_loss, eps)


@dataclass
class Drift:
    """Notices a parameter that runs off to infinity although the loss no longer depends on it.

    Its steps stay long while what they gain dwindles below the loss's noise. On the way to a true
    minimizer the steps would shrink too, and on the way off a plateau the gains would grow.

    Attributes:
        count: Such steps, since the loss last changed beyond its noise, or the gain last grew.
        distance: That of the last of them, or of the step before; likewise `gain`, from the slope.
        is_at_rest: Whether it drifts, and the gradient shows that nothing else is left to do.
    """

    count: int = 0
    distance: float = math.inf
    gain: float = math.inf
    is_at_rest: bool = False

    @property
    def is_drifting(self) -> bool:
        return self.count >= criteria.DRIFTING_STEPS

    def record(self, step: AcceptedStep, change: float) -> None:
        move, here = step.move, step.move.end
        distance, gain = move.step * move.length, move.step * -step.slope / 2
        if change > step.noise or gain > self.gain or self.distance == math.inf:
            self.count, self.distance, self.gain = 0, distance, gain
        elif (
            gain < criteria.DWINDLING * min(self.gain, step.noise)
            and distance > criteria.UNDIMINISHED * self.distance
            and distance > criteria.LONG_SHARE * here.space.extent(here.point)
        ):
            self.count, self.distance, self.gain = self.count + 1, distance, gain
        self.is_at_rest = self.is_drifting and criteria.has_drifted_to_rest(
            here.grad_norm, step.sensitivity, here.loss, here.space.eps
        )


@dataclass
class Progress:
    """All records of the steps since the last restart.

    Attributes:
        loss: At the accepted point; with `grad_norm`, it shows whether the objective has changed.
        seems_converged: Whether the last step suggests so, and that is still to be confirmed.
        has_converged: Whether the precision was found to be used up at the accepted point.
        deep_cuts: Searches in a row that kept only a tiny part of a quasi-Newton step.
        sensitivity: The last `Ray`'s, while it is good enough for the next.
        next_trial: If set, the next search begins with it.
        gradient_scale: Of a converged run that has not met its tolerance; see `stationarity.py`.
    """

    loss: float = math.nan
    grad_norm: float = math.nan
    stall: Stall = field(default_factory=Stall)
    zero: ZeroMinimum = field(default_factory=ZeroMinimum)
    drift: Drift = field(default_factory=Drift)
    seems_converged: bool = False
    has_converged: bool = False
    deep_cuts: int = 0
    sensitivity: float | None = None
    next_trial: float | None = None
    gradient_scale: float | None = None

    @property
    def has_begun(self) -> bool:
        return not math.isnan(self.loss)

    @property
    def is_model_spoilt(self) -> bool:
        return self.deep_cuts >= _MOST_DEEP_CUTS

    def starting_at(self, here: Iterate) -> "Progress":
        """Fresh records, but for the largest loss."""
        values, peak = (here.loss, here.grad_norm), max(self.zero.peak_loss, abs(here.loss))
        return Progress(*values, Stall(*values), ZeroMinimum(*values, peak))

    def continues_at(self, here: Iterate, resolution: float) -> bool:
        """Whether a fresh evaluation at the same point shows the same objective."""
        same_loss = abs(here.loss - self.loss) <= resolution * abs(self.loss)
        # After convergence the gradient is only rounding noise, and can vary freely.
        slack = 1.0 if self.has_converged else _GRADIENT_REPEATABILITY
        return same_loss and abs(here.grad_norm - self.grad_norm) <= slack * self.grad_norm

    def record(self, step: AcceptedStep, noise_at: Callable[[Iterate], float]) -> None:
        here = step.move.end
        change = abs(here.loss - self.loss)
        is_far_above_noise = change > _FAR_ABOVE_NOISE * step.noise
        is_reusable = is_far_above_noise and self.stall.iterations % _NOISE_LIFETIME != 0
        self.sensitivity = step.sensitivity if is_reusable else None
        self.deep_cuts = self.deep_cuts + 1 if step.was_cut_deeply else 0
        self.next_trial = None
        self.stall.record(step, change)
        self.drift.record(step, change)
        self.seems_converged = self.zero.is_reached_by(step.move) or self.drift.is_drifting
        # After a steep fall, the noise at the step's start would hide all that is left.
        self.has_converged = self.seems_converged and self._is_minimum(step.move, noise_at(here))
        self.loss, self.grad_norm = here.loss, here.grad_norm

    def _is_minimum(self, move: Move, noise: float) -> bool:
        """Whether the loss is zero, or the gradient negligible and no parameter on a plateau."""
        here = move.end
        if self.zero.is_within_rounding(here) or criteria.is_zero(here.loss, noise):
            return True
        if self.drift.is_drifting:
            return False
        is_negligible = criteria.is_negligible(here.grad_norm, here.space.extent(here.point), noise)
        return is_negligible and bool(scales.responds(here.gradient, move.start.gradient))
