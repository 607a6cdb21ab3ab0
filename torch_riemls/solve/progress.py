"""The records of a run on one objective. They last from step to step, and are saved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from .. import criteria
from ..space import scales
from ..space.iterate import Iterate
from .outcome import Step

# While the loss changes by this many times its noise, an old estimate of the noise will do. It is
# measured again after this many iterations at the latest.
_FAR_ABOVE_NOISE = 100
_NOISE_LIFETIME = 16

# Sums that are not deterministic can change a gradient's norm by this share.
_GRADIENT_REPEATABILITY = 0.01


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

    def record(self, step: Step, change: float) -> None:
        here, is_visible = step.move.end, change > step.ray.noise
        if is_visible or here.loss < self.best_loss or here.grad_norm < self.best_grad_norm:
            self.best_loss, self.best_grad_norm = min(self.best_loss, here.loss), here.grad_norm
            self.idle_evaluations = 0
            self.has_restarted = self.has_restarted and not is_visible
        else:
            self.idle_evaluations += step.evaluations
        self.iterations += 1

    def record_restart(self) -> None:
        self.has_restarted, self.idle_evaluations = True, 0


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

    def record(self, step: Step) -> None:
        if step.move.step * step.move.length > criteria.LONG_STEP:
            self.loss, self.grad_norm = step.move.end.loss, step.move.end.grad_norm

    def is_reached_by(self, step: Step) -> bool:
        move = step.move
        return move.step * move.length < criteria.SHORT_STEP and (
            max(abs(move.end.loss), abs(move.start.loss)) < criteria.VANISHED_LOSS * abs(self.loss)
            or move.end.grad_norm < criteria.VANISHED_GRADIENT * self.grad_norm
        )

    def is_within_rounding(self, here: Iterate) -> bool:
        return criteria.is_within_rounding(
            here.loss, here.grad_norm, self.peak_loss, here.space.eps
        )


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

    def record(self, step: Step, change: float) -> None:
        move = step.move
        distance, gain = move.step * move.length, move.step * -step.ray.slope / 2
        if change > step.ray.noise or gain > self.gain or self.distance == math.inf:
            self.count, self.distance, self.gain = 0, distance, gain
        elif (
            gain < criteria.DWINDLING * min(self.gain, step.ray.noise)
            and distance > criteria.UNDIMINISHED * self.distance
            and distance > criteria.LONG_SHARE * move.end.space.extent(move.end.point)
        ):
            self.count, self.distance, self.gain = self.count + 1, distance, gain
        here = move.end
        self.is_at_rest = self.is_drifting and criteria.has_drifted_to_rest(
            here.grad_norm, step.ray.sensitivity, here.loss, here.space.eps
        )


@dataclass
class SearchRecord:
    """What one search leaves for the next, apart from its own memory.

    Attributes:
        deep_cuts: Searches in a row that kept only a tiny part of a quasi-Newton step.
        sensitivity: The last `Ray`'s, while it is good enough for the next.
        next_trial: Where to resume a search that `max_eval` has cut short.
    """

    deep_cuts: int = 0
    sensitivity: float | None = None
    next_trial: float | None = None

    def record(self, step: Step, change: float, iteration: int) -> None:
        is_reusable = change > _FAR_ABOVE_NOISE * step.ray.noise and iteration % _NOISE_LIFETIME
        self.sensitivity = step.ray.sensitivity if is_reusable else None
        self.deep_cuts = self.deep_cuts + 1 if step.was_cut_deeply else 0
        self.next_trial = None


@dataclass
class Rescaling:
    """A restart by `confirmation`, with the diagonal preconditioner D.

    Attributes:
        loss: Where it began; likewise `promise`, which is ⟨g,Dg⟩.
        is_apparent: Whether that point seemed a minimum.
        units: The root of D.
    """

    loss: float
    is_apparent: bool
    units: Tensor
    promise: float


@dataclass
class Round:
    """All that a new call would do from one point. See `confirmation`.

    Attributes:
        loss: At that point.
        start: The point in its saved form, if the round before has found it to be a minimum.
    """

    loss: float = math.inf
    start: dict[str, Any] | None = None


@dataclass
class BurnIn:
    """How far `burn_in` has come.

    Attributes:
        wall: The distance from the origin within which the points are kept.
        loss: Before the last iteration.
    """

    wall: float
    first_loss: float
    loss: float
    slow_iterations: int = 0


@dataclass
class Progress:
    """The last accepted loss and gradient norm, by which the objective is recognized again.

    Attributes:
        has_converged: Whether precision was found to be used up at the current point.
        seems_converged: Whether the last step suggests so, and that is still to be confirmed.
    """

    loss: float = math.nan
    grad_norm: float = math.nan
    has_converged: bool = False
    stall: Stall = field(default_factory=Stall)
    zero: ZeroMinimum = field(default_factory=ZeroMinimum)
    drift: Drift = field(default_factory=Drift)
    searches: SearchRecord = field(default_factory=SearchRecord)
    rescaling: Rescaling | None = None
    round: Round = field(default_factory=Round)
    seems_converged: bool = False

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Progress":
        """The inverse of `dataclasses.asdict`."""
        parts = {"stall": Stall, "zero": ZeroMinimum, "drift": Drift, "searches": SearchRecord}
        records = {name: part(**state[name]) for name, part in parts.items()}
        records["round"] = Round(**state.get("round", {}))  # format 2 has neither
        if rescaling := state.get("rescaling"):
            records["rescaling"] = Rescaling(**rescaling)
        return cls(**state | records)

    @property
    def has_begun(self) -> bool:
        return not math.isnan(self.loss)

    def starting_at(self, here: Iterate) -> "Progress":
        """Fresh records, within the same round."""
        values, peak = (here.loss, here.grad_norm), max(self.zero.peak_loss, abs(here.loss))
        zero = ZeroMinimum(*values, peak)
        return Progress(*values, stall=Stall(*values), zero=zero, round=self.round)

    def starting_round_at(self, here: Iterate) -> "Progress":
        return replace(self.starting_at(here), round=Round(here.loss))

    def continues_at(self, here: Iterate, resolution: float) -> bool:
        """Whether a fresh evaluation at the same point shows the same objective."""
        same_loss = abs(here.loss - self.loss) <= resolution * abs(self.loss)
        # After convergence the gradient is only rounding noise, and can vary freely.
        slack = 1.0 if self.has_converged else _GRADIENT_REPEATABILITY
        return same_loss and abs(here.grad_norm - self.grad_norm) <= slack * self.grad_norm

    def record(self, step: Step, noise_at: Callable[[Iterate], float]) -> None:
        here = step.move.end
        change = abs(here.loss - self.loss)
        self.searches.record(step, change, self.stall.iterations)
        self.stall.record(step, change)
        self.zero.record(step)
        self.drift.record(step, change)
        self.seems_converged = self.zero.is_reached_by(step) or self.drift.is_drifting
        self.has_converged = self.seems_converged and self._leaves_no_doubt(step, noise_at(here))
        self.loss, self.grad_norm = here.loss, here.grad_norm

    def _leaves_no_doubt(self, step: Step, noise: float) -> bool:
        """Whether the loss is zero, or the gradient negligible and no parameter on a plateau.

        Args:
            noise: At the step's end. After a fall from a cliff, the ray's would hide all the rest.
        """
        start, here = step.move.start, step.move.end
        if self.zero.is_within_rounding(here) or criteria.is_zero(here.loss, noise):
            return True
        if self.drift.is_drifting:
            return False
        is_negligible = criteria.is_negligible(here.grad_norm, here.space.extent(here.point), noise)
        return is_negligible and bool(scales.responds(here.gradient, start.gradient))
