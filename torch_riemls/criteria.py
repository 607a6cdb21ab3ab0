"""The thresholds by which a run is judged, for one problem and for each member of a batch.

The functions take floats or tensors alike, so that `solve/` and `each/` decide in the same way.
"""

from typing import Any, TypeAlias

Value: TypeAlias = Any
"""A float or a bool for one problem, or a tensor with one for each member."""

# Rounding.

# The share of the dtype's digits that a loss can be trusted to have. The rest may have cancelled.
RELIABLE_DIGITS = 2 / 3
# A decrease is visible if it is this many times the loss's noise.
VISIBLE = 10

# Searches.

# The customary constant of sufficient decrease (Nocedal and Wright, section 3.1).
SUFFICIENT_DECREASE = 1e-4
# Where differences of the loss are lost in rounding, a shorter step should still flatten the
# slope. After this many shorter steps that do not, the slopes are taken for noise as well.
MOST_FUTILE_TRIALS = 3
# A search that keeps less than this share of a quasi-Newton step shows that the model is wrong.
DEEP_CUT = 1e-4
# Beside a pole the gradient exceeds by this factor what the losses and the last gradient explain.
_POLE = 1e3


def is_at_pole(loss: Value, change: Value, old_loss: Value, old_change: Value) -> Value:
    """Whether a lower trial is on a bound that repels it without limit, as 0 does in −log x.

    From there the slope would predict a decrease that no step could deliver. The changes are
    Σ|gᵢ·Δxᵢ| over the move, with the trial's gradient and with the last one.
    """
    return (loss < old_loss) & (change > _POLE * (abs(loss) + abs(old_loss) + old_change))


# Progress.

# A run has stalled after this many evaluations without progress, and one more for every so many
# iterations: a long run is ill-conditioned, and its improvements come far apart.
_PATIENCE, _ITERATIONS_PER_EXTRA_EVALUATION = 6, 10

# A minimizer at zero never runs out of digits, only of exponent. It counts as reached when the
# steps have become short, and since the last long one the loss or the gradient has vanished.
# The distances are absolute, because near zero the point has no size to compare them with.
SHORT_STEP, LONG_STEP = 1e-6, 1e-4
VANISHED_LOSS, VANISHED_GRADIENT = 1e-20, 1e-15

# A step drifts if it gains less than this share of what the last did, is nearly as long, and covers
# this share of the point's size. A few such steps can be chance, but this many end the run.
DWINDLING, UNDIMINISHED, LONG_SHARE = 0.5, 0.9, 0.01
DRIFTING_STEPS = 4


def is_stalled(idle_evaluations: Value, iterations: Value) -> Value:
    return idle_evaluations >= _PATIENCE + iterations // _ITERATIONS_PER_EXTRA_EVALUATION


def is_unbounded(distance: Value, tiny: float) -> Value:
    """Whether the loss has fallen over a step that is about the longest that the dtype allows."""
    return distance >= tiny**-0.5 / 10


def is_within_rounding(loss: Value, grad_norm: Value, first_loss: Value, eps: float) -> Value:
    """Whether loss and gradient are mere rounding, beside the size of the first loss.

    A search fails there because the loss's own formula cancels, as a cross-entropy's does. A first
    loss above 1 may only show a far start, so 1 takes its place unless the loss is now zero.
    """

    def is_rounding_of(scale: Value) -> Value:
        return (abs(loss) < eps * scale) & (grad_norm < eps**RELIABLE_DIGITS * scale)

    return is_rounding_of(first_loss) & (is_rounding_of(1.0) | (loss == 0))


def is_negligible(grad_norm: Value, extent: Value, noise: Value) -> Value:
    """Whether this gradient predicts no visible decrease, even over the point's own size."""
    return grad_norm * extent <= VISIBLE * noise


def has_drifted_to_rest(grad_norm: Value, sensitivity: Value, loss: Value, eps: float) -> Value:
    """Whether the gradient is what a well-scaled loss has where only its noise is left to gain.

    Each entry counts with its own size, since a parameter that runs off makes the point's huge.
    """
    return grad_norm + sensitivity <= eps ** (RELIABLE_DIGITS / 2) * abs(loss)


def is_level(grad_norm: Value, extent: Value, loss: Value, eps: float, tiny: float) -> Value:
    """Whether the point's whole neighbourhood rounds to one loss."""
    return grad_norm * extent <= eps * abs(loss) + tiny


def is_off_manifold(grad_norm: Value, projected_norm: Value) -> Value:
    """Whether a second projection removes most of the gradient, which is then the first's rounding.

    A step along it would lead off the manifold, or through the centre of a sphere.
    """
    return projected_norm < grad_norm / 2


def is_zero(loss: Value, noise: Value) -> Value:
    """Whether a loss that is not negative has fallen to its own rounding."""
    return (loss >= 0) & (loss <= noise)


# Probes along the negative gradient, at a point from which no step succeeds.

# A relative change of eps to this power is far above rounding, and still close by.
NEARBY = 1 / 4
# The probes' distances, as shares of eps^¼ of the point's size. The second serves a loss that
# changes its shape within the first.
PROBE_DISTANCES = (1.0, 1e-3)
# By how much the slope must rise, beyond its own size, to show that a minimizer is near.
_SLOPE_RISE = 10
# At this share of a probe's distance, a parabola's slope has made an eighth of its rise, and a
# quartic's 1/512. Beside a kink it has made none of it, or all.
INNER_SHARE = 1 / 8
_LEAST_INNER_RISE, _MOST_INNER_RISE = 1e-3, 0.5
# Beyond a kink the slope has at least this share of its size. Beyond a pole it has far less.
_LEAST_OPPOSITE_SLOPE = 1 / 200


def turns_upward(initial_slope: Value, slope: Value) -> Value:
    return (slope >= _SLOPE_RISE * -initial_slope) & (initial_slope < 0)


def is_out_of_reach(minimizer: Value, initial_slope: Value, noise: Value, failure: Value) -> Value:
    """Whether the decrease up to this step is invisible, or a trial that short has missed it."""
    return (minimizer * -initial_slope <= VISIBLE * noise) | (failure <= 2 * minimizer)


def rises_gradually(initial_slope: Value, inner_slope: Value, outer_slope: Value) -> Value:
    inner, outer = inner_slope - initial_slope, outer_slope - initial_slope
    return (inner >= _LEAST_INNER_RISE * outer) & (inner <= _MOST_INNER_RISE * outer)


def is_opposite(initial_slope: Value, slope: Value, grad_norm: Value, eps: float) -> Value:
    """Whether the gradient at a probe points straight back, given the slopes along a unit vector.

    Zero then lies between two gradients, which makes a kink between them a minimum.
    """
    is_comparable = slope >= _LEAST_OPPOSITE_SLOPE * -initial_slope
    return is_comparable & (slope >= (1 - eps**RELIABLE_DIGITS) * grad_norm)


# Restarts.

# A run that fails is given a rescaled restart if its entries differ in size by this factor.
UNEVEN_SIZES = 1e3
# A restart is leaving a plateau if ⟨g,Dg⟩ grows by this factor, though the loss shows nothing yet.
_STEEPENING = 1e6


def has_gained(decrease: Value, noise: Value, slope: Value, first_slope: Value) -> Value:
    """Whether a restart has achieved anything. The slopes are ⟨g,Dg⟩, now and at its start."""
    return (decrease > noise) | (slope > _STEEPENING * first_slope)
