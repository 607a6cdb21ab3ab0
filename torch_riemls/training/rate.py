"""Each tensor's own learning rate, which is kept on the host.

    rate = lr · estimate · decay · backoff · `GradientScale.slowdown` · (1.5 if SOAP rotates it)

**The limit** is a share of the natural size of an entry: 1/√n in a unit vector, in an orthonormal
column, and in a layer with n inputs. For plain weights, and on a manifold that has no native
geometry, that size is a guess. So their limit is higher while they travel in a straight line.

**The estimate** starts far below the limit. Let z be the sum of the tensor's steps so far, before
any clipping, g its gradient, and v Adam's second moment. While the *alignment* ⟨g, −z⟩ is positive
on average, the loss still falls in the direction in which the tensor has travelled. If convex,

    distance = mean⟨g, −z⟩ / Σ√v

is a lower bound on how far some entry has to go. This is modelled on D-Adaptation and Prodigy
(Defazio and Mishchenko, ICML 2023 and 2024), but for each tensor apart. The estimate grows
geometrically while it is below a multiple of that distance. So a new network soon reaches the
limit, and a pretrained one, whose ⟨g, −z⟩ vanishes in the noise, stays below it.

**The decay** stands in for a scheduler where there is none. Under one it begins later, and only
lowers the peak of a long run.

**The backoff** answers signs that the rate is too high, and wears off in some dozens of steps.
"""

import math
from dataclasses import dataclass

from ..geometry.retractions import HyperbolicRetraction, StiefelRetraction
from .adam import newest_weight
from .kinds import Kind

# The rate over the distance, which is only a lower bound. With more, noise alone would raise the
# rates of a pretrained model. Hyperbolic points need long steps to pass each other.
GAIN, HYPERBOLIC_GAIN = 16.0, 48.0
# The most by which the rate grows in a step. The loss needs some steps to show that it is too high.
GROWTH = 1.3
# The decay of the running mean of ⟨g, −z⟩.
ALIGNMENT_BETA = 0.9
# The first rate, as a share of the limit. It must be safe for a pretrained model.
FIRST_SHARE = 1 / 50
# SOAP's step has less weight in the directions of high curvature, so it may be this much longer.
ROTATED_FACTOR = 1.5

# The limit, as a share of the natural size of an entry.
SHARE, HYPERBOLIC_SHARE = 0.2, 8.0
# The natural size of a bias or a gain, whose shape says nothing about it.
VECTOR_SIZE = 0.12
# A narrow head may have to rest on a few of its many inputs. At most so many count for an output.
INPUTS_PER_OUTPUT = 32
# For plain weights that start larger than their natural size, the limit is this share of theirs.
LARGE_WEIGHT_SHARE = 1 / 15
# A limit that can widen is at least the travel in so many steps, at the mean velocity.
# But a steady gradient would then drive the two to infinity, so it widens by at most this factor.
TRAVEL_STEPS, MOST_WIDENING = 20, 5.0

# The rate decays as (FULL_RATE_STEPS/age)^DECAY_POWER; see `Schedule.ageing`. A run of unknown
# length needs a power between ½ and 1.
FULL_RATE_STEPS, DECAY_POWER = 200, 0.75
# A scheduler passes its peak only briefly, and then anneals. Without one, the rates are lower by
# this factor, or a policy that is trained on rewards collapses, and an embedding freezes too early.
UNSCHEDULED_SHARE, UNSCHEDULED_HYPERBOLIC_SHARE = 0.4, 1 / 30
# A step that went too far shortens the next ones by the first factor. Each regains the second.
BACKOFF, RECOVERY = 0.25, 1.02
# The size of ordinary weights. A rate that the user sets is raised for a tensor with larger ones.
USUAL_WEIGHT = 0.1


@dataclass
class Rate:
    """One tensor's.

    Attributes:
        limit: That of the estimate. A tensor's travel can raise it up to `highest_limit`.
        alignment: The running mean of ⟨g, −z⟩.
        age: The steps that count for the decay. A sparse step counts by its share of the rows.
        manual_scale: What a step that the user or a line search sets is multiplied by.
        backoff: Below 1 for a while after a step has been taken back, or the gradient has surged.
        last: The rate of the last step, with all its factors.
    """

    estimate: float = 0.0
    limit: float = 0.0
    highest_limit: float = 0.0
    alignment: float = 0.0
    age: float = 0.0
    decay: float = 1.0
    backoff: float = 1.0
    manual_scale: float = 1.0
    last: float = 0.0

    @classmethod
    def first(cls, kind: Kind, size: float, is_table: bool) -> "Rate":
        """`size` is the root mean square of the tensor's entries. A table has sparse gradients."""
        natural = natural_limit(kind)
        if not kind.retraction.is_plain:
            manual_scale = kind.scale * kind.retraction.manual_scale(kind.shape)
            highest = natural * (1 if kind.geometry.is_native else MOST_WIDENING)
            return cls(FIRST_SHARE * natural, natural, highest, manual_scale=manual_scale)
        limit = max(natural, LARGE_WEIGHT_SHARE * size)
        if not size and len(kind.shape) > 1 and not is_table:
            # An adapter starts at zero and has few inputs. It needs the rate of its long side.
            tallness = kind.shape[0] / kind.shape[1:].numel()
            limit /= min(max(1, math.sqrt(tallness)), MOST_WIDENING)
        # Tiny weights may be in tiny units. If they are not, the estimate soon makes up for it.
        estimate = FIRST_SHARE * min(limit, size or limit)
        manual_scale = math.sqrt(max(1.0, size / USUAL_WEIGHT))
        return cls(estimate, limit, max(limit, MOST_WIDENING * natural), manual_scale=manual_scale)

    @property
    def value(self) -> float:
        return self.estimate * self.decay * self.backoff

    def revise(
        self,
        kind: Kind,
        alignment: float,
        gradient_size: float,
        travel: float,
        step: int,
        interval: int,
    ) -> None:
        """Take in the measurements of this step, which stand for `interval` steps.

        Args:
            alignment: ⟨g, −z⟩.
            gradient_size: Σ√v.
            travel: The root mean square of z's entries.
        """
        # The momentum makes the first steps straight in any case, so they count for less.
        velocity = travel / (step + TRAVEL_STEPS)
        limit = min(max(self.limit, TRAVEL_STEPS * velocity), self.highest_limit)
        weight = newest_weight(ALIGNMENT_BETA**interval, step / interval)
        self.alignment += weight * (alignment - self.alignment)
        if gradient_size:
            # The mean lags, so by itself it would raise the rate after the gradient has vanished.
            distance = min(alignment, self.alignment) / gradient_size
            gain = HYPERBOLIC_GAIN if isinstance(kind.retraction, HyperbolicRetraction) else GAIN
            wanted = min(gain * distance, GROWTH**interval * self.estimate)
            self.estimate = min(max(self.estimate, wanted), limit)

    def advance_decay(self, steps: float, least_decay: float) -> None:
        before, self.age = max(self.age, FULL_RATE_STEPS), self.age + steps
        if self.age > before and self.decay > least_decay:
            self.decay *= (before / self.age) ** DECAY_POWER

    def follow_schedule(self, kind: Kind, is_scheduled: bool) -> None:
        """Code that sets `lr` itself shows only after some steps, so ask until the decay begins."""
        if self.age < FULL_RATE_STEPS:
            is_hyperbolic = isinstance(kind.retraction, HyperbolicRetraction)
            unscheduled = UNSCHEDULED_HYPERBOLIC_SHARE if is_hyperbolic else UNSCHEDULED_SHARE
            self.decay = 1.0 if is_scheduled else unscheduled

    def back_off(self, factor: float = BACKOFF) -> None:
        self.backoff *= factor

    def recover(self) -> None:
        self.backoff = min(1.0, RECOVERY * self.backoff)


def natural_limit(kind: Kind) -> float:
    retraction, shape = kind.retraction, kind.shape
    if retraction.is_plain and len(shape) > 1:
        return SHARE * min(shape[1:].numel(), INPUTS_PER_OUTPUT * shape[0]) ** -0.5
    if retraction.is_plain:
        return SHARE * VECTOR_SIZE
    size = kind.scale * retraction.entry_size(shape)
    if isinstance(retraction, HyperbolicRetraction):
        return HYPERBOLIC_SHARE * min(retraction.radius, 1) * size
    if isinstance(retraction, StiefelRetraction) and not (kind.folded and kind.folded.wide):
        # A layer that widens has small outputs until its columns gather on a few rows. So take the
        # geometric mean of the size in a column and that in a plain layer with as many inputs.
        size *= (shape[-2] / shape[-1]) ** 0.25
    return SHARE * size
