"""Each member's trust radius, and the tests by which it ends.

Changes of the loss are shares of it, and a *size* is √(2·loss).
"""

import numpy as np

from ..criteria import RELIABLE_DIGITS, VISIBLE
from ..linear.host import Array, every, some
from .model import Solution

# The ratio of a step's decrease to the predicted one decides. Above the first value the step is
# accepted, below the second the radius shrinks, and above the third it grows.
_ACCEPTED, _POOR, _GOOD = 0.01, 0.25, 0.75
_SHRINKAGE, _GROWTH = 0.25, 2.0
_LINEAR, _LINEAR_GROWTH = 1e-3, 10.0  # for a ratio this near to 1
# The first step may be as long as the point is large, and at least this share of the residuals.
_LEAST_FIRST_RADIUS = 0.01
_NEGLIGIBLE_CHANGE = 1e-8  # of an entry, as a share of it; MINPACK has about the same
_NOISE_MARGIN = 4  # a residual's rounding error, in units of eps times its terms
# Below the loss's rounding, progress is a predicted decrease of less than this share of the last
# record. A member has stalled after this many trials without any.
_SHRUNK, _PATIENCE = 0.8, 4
# A stall this many standard errors from the model's minimum is put down to noise or a small kink.
_NEAR_ENOUGH = 0.01


class TrustRegion:
    """Holds one entry for each member in each array.

    Args:
        extent: About ‖|J||x|‖, the size of the terms that cancel in the residuals.
        outputs: The number of residuals.
    """

    def __init__(self, size: Array, extent: Array, eps: float, outputs: int) -> None:
        self.size = self._record_size = size
        self.last_size = np.full_like(size, np.nan)
        self.radius = np.maximum(extent, _LEAST_FIRST_RADIUS * size)
        self.iterations = self._idle_trials = np.zeros(len(size), int)
        self._extent, self._eps, self._outputs = extent, eps, outputs
        self._noise = self._rounding()
        self._record_remaining = np.full_like(size, np.inf)
        self._has_moved = self._has_restarted = self._was_stationary = np.zeros(len(size), bool)
        # A minimum of zero at x = 0 never runs out of digits, only of exponent.
        self._vanished = eps**2 * np.minimum(size, 1)

    def _rounding(self) -> Array:
        """That of the loss, in which the residuals' own rounding errors partly cancel."""
        return _NOISE_MARGIN * self._eps * (1 + self._extent / (self.size * self._outputs**0.5))

    def ratio(self, size: Array, predicted: Array, length: Array) -> Array:
        """It is 1 where both decreases of a short step are lost in rounding: that is trusted."""
        noise = self._noise * (length <= self._extent)
        return (1 - (size / self.size) ** 2 + noise) / (np.maximum(predicted, self._eps**2) + noise)

    @staticmethod
    def accepts(ratio: Array) -> Array:
        return ratio > _ACCEPTED

    def revise(
        self, tries: Array, moves: Array, ratio: Array, length: Array, size: Array, extent: Array
    ) -> None:
        """After steps of this length, of which those in `moves` have led to this size."""
        growth = np.where(abs(ratio - 1) < _LINEAR, _LINEAR_GROWTH, _GROWTH)
        last_size, grown = self.size, np.fmax(self.radius, growth * length)
        if not every(moves & (ratio > _GOOD)):
            shrunk, ratio = _SHRINKAGE * np.fmin(length, self.radius), ratio * moves
            kept = np.where(tries & ~(ratio > _POOR), shrunk, self.radius)
            grown = np.where(ratio > _GOOD, grown, kept)
            size, last_size = np.where(moves, (size, self.size), (self.size, self.last_size))
        self.radius, self.size, self.last_size, self._extent = grown, size, last_size, extent
        self._noise = self._rounding()
        self.iterations, self._has_moved = self.iterations + moves, moves

    def is_done(self, solution: Solution, entries: Array) -> Array:
        """Who has stalled, or whose next step would change nothing that matters.

        That step must leave the loss's last digit as it is. It must also be shorter than √eps
        standard errors, or leave the leading digits of the absolute `entries` as they are.
        """
        v, _, predicted, remaining = solution
        has_fallen = self.size < self._record_size * (1 - self._noise)
        has_progressed = has_fallen | (remaining < _SHRUNK * self._record_remaining)
        self._record_size = np.where(has_fallen, self.size, self._record_size)
        self._record_remaining = np.where(has_progressed, remaining, self._record_remaining)
        self._has_restarted = self._has_restarted & ~has_fallen
        # A rejected step that was long enough to be judged has at least shrunk the radius.
        is_idle = self._has_moved | ~(predicted > self._noise)
        self._idle_trials = (self._idle_trials + is_idle) * ~has_progressed
        if some(is_solved := remaining <= self._eps):
            is_tiny = (abs(v) <= _NEGLIGIBLE_CHANGE * entries).all(-1)
            is_solved &= is_tiny | (remaining <= self._eps / self._outputs)
        return is_solved | (self.size <= self._vanished) | (self._idle_trials > _PATIENCE)

    def review(
        self, done: Array, remaining: Array, slope: Array, reach: Array, is_stale: Array
    ) -> tuple[Array, Array]:
        """Returns who is at a minimum, and who starts again with a fresh scale and radius.

        Where J loses rank at a minimum, the model predicts a decrease that does not exist. There
        the gradient decides. A plateau looks the same, and so a restart must gain nothing.

        Args:
            slope: ‖D⁻¹Jᵀr‖/‖r‖.
            reach: What the residuals change by if each entry does by its own size, or by 1.
            is_stale: Whose D is far above the present norm of some column.
        """
        # Residuals that are only rounding errors also seem to offer a decrease.
        rounding = _NOISE_MARGIN * self._eps * self._extent / self.size
        visible = VISIBLE * (self._noise + rounding**2)
        has_vanished = self.size <= self._vanished
        is_solved = remaining <= np.maximum(visible, _NEAR_ENOUGH**2 / self._outputs)
        is_flat = slope**2 <= np.maximum(visible, self._eps**RELIABLE_DIGITS)
        is_stationary = has_vanished | is_solved | is_flat
        is_stationary |= self._has_restarted & self._was_stationary
        is_stationary &= has_vanished | (reach > self._eps * self.size)
        restarts = done & ~(self._has_restarted | has_vanished) & (is_stale | ~is_solved)
        self._was_stationary = np.where(restarts, is_stationary, self._was_stationary)
        self._has_restarted = self._has_restarted | restarts
        self._idle_trials = self._idle_trials * ~restarts
        first_radius = np.maximum(self._extent, _LEAST_FIRST_RADIUS * self.size)
        self.radius = np.where(restarts, first_radius, self.radius)
        return done & ~restarts & is_stationary, restarts
