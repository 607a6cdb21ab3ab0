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
_LENGTHS = ("mean", "early", "latest")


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
    """

    @property
    def evaluates_step(self) -> bool:
        return False

    def search(self, line: Line) -> float | None:
        probe, memory = line.context.probe, line.memory
        if probe is None:
            return None
        k, loss = probe.iteration, line.value(0)
        if k == 1 or "due" not in memory:
            memory.update(dict.fromkeys(_LENGTHS, _FIRST_GUESS))
            memory.update(searches=0, due=k, weight=0.0, agreement=0.0, is_positive=loss > 0)
        if line.context.follows_retreat:
            memory.update({name: memory[name] / 2 for name in _LENGTHS})
        if k >= memory["due"] and probe.is_possible():
            _search(probe, memory)
        memory["is_positive"] &= loss >= 0

        gain = min(_GAIN_SHARE / (1 - probe.momentum), _MOST_GAIN)
        mean, agreement = memory["mean"], memory["agreement"]
        step = mean + gain * math.sqrt(agreement * memory["early"] * mean)
        step *= min(k / _WARM_UP, math.sqrt(_WARM_UP / k))
        if agreement > 0:
            step = min(step, gain * memory["latest"] / agreement)
        if memory["is_positive"] and loss > 0 > probe.slope:
            step = min(step, _POLYAK_STEPS * loss / -probe.slope)
        return min(line.lr * step, line.max_step)


def _search(probe: Probe, memory: dict[str, Any]) -> None:
    count = memory["searches"] = memory["searches"] + 1
    mean = memory["mean"]
    if count == 1:
        latest = _first_estimate(probe)
    else:
        latest = _estimate(probe, min(mean, memory["latest"]))
        memory["agreement"] += (probe.agreement() - memory["agreement"]) / min(count - 1, _MEMORY)
    # Each search is weighted by its slope, since a batch that is already fitted says little.
    memory["weight"] = memory["weight"] * (1 - 1 / _MEMORY) - probe.slope
    memory["mean"] = mean * (latest / mean) ** (-probe.slope / memory["weight"])
    memory["latest"] = latest
    if count <= _EARLY_SEARCHES:
        memory["early"] = memory["mean"]
    memory["due"] = probe.iteration + (1 if count < _EARLY_SEARCHES else _INTERVAL)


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
