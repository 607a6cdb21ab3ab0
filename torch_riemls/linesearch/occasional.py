"""The search of `LineSearchAdam`, which evaluates in few iterations."""

import math
from typing import Any

from .base import LineSearch
from .line import Line, Probe

# The first search starts from this guess, and repeats until the estimate changes by less than
# this factor. Its budget lets it move by seven orders of magnitude.
_FIRST_GUESS, _SETTLED, _FIRST_BUDGET = 0.01, 1.4, 12
# Each of the first iterations searches, and after that one in so many.
_EARLY_SEARCHES, _INTERVAL = 10, 20
# The number of searches that a running mean remembers.
_MEMORY = 5
# A probe goes 1/4 of the expected way, so that it sees local curvature, and the estimate changes
# by at most the same factor.
_TRUST = 4.0
# Where all batches are alike, Nesterov's momentum is stable up to about 1.3/(1 − β₁) times the
# step 1/L. The gain is this share of 1/(1 − β₁), up to the value that was measured for β₁ = 0.9.
_GAIN_SHARE, _MOST_GAIN = 0.8, 8.0
# The step rises over this many iterations, and then falls as 1/√k. No horizon need be known.
_WARM_UP = 100
# The longest step, in units of Polyak's f/|φ′(0)|. It matters only once the loss nears zero.
_POLYAK_STEPS = 10.0
# The step is damped until the persistence, which is 1 for a random walk, has risen to this. The
# measure is noisy, so one search changes the damping by a factor within these bounds.
_PERSISTENCE, _DAMPING_CHANGE = 0.6, (0.25, 2.0)
# Momentum repeats a move about ten times where batches agree, so there one step may go only this
# share of the longest that the retraction can take.
_RETRACTION_SHARE = 0.1
# Where batches agree at least this well, a slope that has grown by this factor since the last
# search is no noise. The step is too long for a stiff direction that the search has missed.
_LEAST_AGREEMENT, _STEEPENING = 0.3, 100.0
# The loss has leapt if it is this many standard deviations above its mean over about so many
# iterations. Noise seldom goes that far, and a false alarm costs one evaluation.
_LEAP, _LOSS_MEMORY = 5.0, 10


class OccasionalSearch(LineSearch):
    """Sets the step from an estimate of 1/L, where L is the gradient's Lipschitz constant.

    A search is one evaluation along the batch's own −Pg. It estimates ℓ = 1/L as the step over
    which the gradient changes by its own length. With ℓ̄ the running geometric mean of these, ℓ₀
    that mean after the early searches, and a the mean squared cosine between the gradients of
    successive batches, iteration k takes the step

        (ℓ̄ + 8·√(a·ℓ₀·ℓ̄))·min(k/100, √(100/k)).

    The second term is what momentum gains where the batches agree. It leans on ℓ₀ because
    curvature tends to rise as the step falls, so that a step that follows ℓ̄ alone collapses. The
    step is at most 8ℓ/a for the latest ℓ, which keeps full-batch descent stable, and at most ten
    Polyak steps if the loss has never been negative, which lets an exact fit converge.

    A damping factor of at most 1 multiplies this step. It falls while recent gradients cancel
    each other, as they do when the weights only jitter around a minimum, and rises again when they
    do not, and a search leaves it at 1/k or more. It is halved when a step is taken back, or
    when the slope grows a hundredfold on batches that agree.

    On a curved manifold, momentum can carry a point far past the minimum, to where the loss is too
    flat to bring it back. So the step is at most 0.1/a of the retraction's longest, and the
    momentum is cut with it. Where successive gradients have been aligned, momentum that would coast
    beyond that limit is also cut once it leads uphill.
    """

    @property
    def evaluates_step(self) -> bool:
        return False

    def search(self, line: Line) -> float | None:
        probe, memory = line.context.probe, line.memory
        if probe is None:
            return None
        k, loss = probe.iteration, line.value(0)
        if k == 1 or "damping" not in memory:
            memory.update(mean=_FIRST_GUESS, early=_FIRST_GUESS, latest=_FIRST_GUESS, weight=0.0)
            memory.update(searches=0, due=k, agreement=0.0, cosine=0.0, damping=1.0, slope=0.0)
            memory.update(level=loss, spread=0.0, is_positive=loss > 0, distance=0.0)
        if k >= memory["due"] and probe.is_possible():
            _search(probe, memory)
        elif _is_unstable(probe, memory):
            memory.update(damping=memory["damping"] / 2, slope=probe.slope)
        _record_loss(loss, memory)

        step = line.lr * memory["damping"] * _undamped_step(probe, loss, memory)
        if line.context.follows_retreat:
            memory["damping"] /= 2
            if step * probe.move_length > memory["distance"] > 0:
                step = memory["distance"] / probe.move_length
            step /= 2
        step = _limit_overshoot(step, line, probe)
        memory["distance"] = step * probe.move_length
        return step

    @staticmethod
    def level_far_below(loss: float, memory: dict[str, Any]) -> float | None:
        """The loss's running mean, if this loss has leapt above it; otherwise `None`."""
        is_known = "level" in memory and memory["searches"] >= _EARLY_SEARCHES
        if is_known and loss - memory["level"] > _LEAP * memory["spread"] > 0:
            return float(memory["level"])
        return None


def _is_unstable(probe: Probe, memory: dict[str, Any]) -> bool:
    is_steeper = probe.slope < _STEEPENING * memory["slope"]
    # One entry always agrees with itself, and a few often do by chance.
    return bool(is_steeper and memory["agreement"] - 1 / probe.size > _LEAST_AGREEMENT)


def _undamped_step(probe: Probe, loss: float, memory: dict[str, Any]) -> float:
    k, mean, agreement = probe.iteration, memory["mean"], memory["agreement"]
    gain = min(_GAIN_SHARE / (1 - probe.momentum), _MOST_GAIN)
    step: float = mean + gain * math.sqrt(agreement * memory["early"] * mean)
    step *= min(k / _WARM_UP, math.sqrt(_WARM_UP / k))
    if agreement > 0:
        step = min(step, gain * memory["latest"] / agreement)
    if memory["is_positive"] and loss > 0 > probe.slope:
        step = min(step, _POLYAK_STEPS * loss / -probe.slope)
    return step


def _limit_overshoot(step: float, line: Line, probe: Probe) -> float:
    """The step within its limit. A manifold with no longest step, such as flat space, has none."""
    agreement, cosine = line.memory["agreement"], line.memory["cosine"]
    limit = line.max_step * _RETRACTION_SHARE / max(agreement, _RETRACTION_SHARE)
    if step > limit:
        probe.slow_down(limit / step)
    coasts_past_limit = step / (1 - probe.momentum) > limit
    if coasts_past_limit and line.slope(0) > 0 and cosine > 0:
        probe.slow_down(1 - cosine)
    return min(step, limit)


def _record_loss(loss: float, memory: dict[str, Any]) -> None:
    """Update the running mean and standard deviation. A leap is clipped."""
    bound, weight = _LEAP * memory["spread"] or math.inf, 1 / _LOSS_MEMORY
    deviation = max(-bound, min(loss - memory["level"], bound))
    memory["level"] += weight * deviation
    old, new = math.sqrt(1 - weight) * memory["spread"], math.sqrt(weight) * deviation
    memory["spread"] = math.hypot(old, new)
    memory["is_positive"] &= loss >= 0


def _search(probe: Probe, memory: dict[str, Any]) -> None:
    count = memory["searches"] = memory["searches"] + 1
    mean = memory["mean"]
    if count == 1:
        latest = _first_estimate(probe)
    else:
        latest = _estimate(probe, min(mean, memory["latest"]))
        cosine = probe.cosine()
        for name, value in (("cosine", cosine), ("agreement", cosine**2)):
            memory[name] += (value - memory[name]) / min(count - 1, _MEMORY)
    # Each search is weighted by its slope, since a batch that is already fitted says little.
    memory["weight"] = memory["weight"] * (1 - 1 / _MEMORY) - probe.slope
    memory["mean"] = mean * (latest / mean) ** (-probe.slope / memory["weight"])
    memory["latest"], memory["slope"] = latest, probe.slope
    if count <= _EARLY_SEARCHES:
        memory["early"] = memory["mean"]
    else:
        _adjust_damping(probe, memory)
    memory["due"] = probe.iteration + (1 if count < _EARLY_SEARCHES else _INTERVAL)


def _adjust_damping(probe: Probe, memory: dict[str, Any]) -> None:
    # Noise that is spread evenly over N entries has the agreement 1/N. A higher one means that a
    # few stiff directions hold the noise, and their jitter hides the progress along the others.
    concentration = math.sqrt(max(memory["agreement"] * probe.size, 1))
    least, most = _DAMPING_CHANGE
    change = max(least, min(probe.persistence() * concentration / _PERSISTENCE, most))
    memory["damping"] = max(1 / probe.iteration, min(memory["damping"] * change, 1.0))


def _first_estimate(probe: Probe) -> float:
    estimate = _FIRST_GUESS
    for _ in range(_FIRST_BUDGET):
        guess, estimate = estimate, _estimate(probe, estimate)
        if 1 / _SETTLED < estimate / guess < _SETTLED or not probe.is_possible():
            break
    return estimate


def _estimate(probe: Probe, guess: float) -> float:
    """A probe that is not finite counts as far too long."""
    excess = _TRUST * probe.gradient_change(guess / _TRUST)
    return guess / (max(excess, 1 / _TRUST) if excess < _TRUST else _TRUST)
