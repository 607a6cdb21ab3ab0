"""One iteration over all tensors, in three phases.

1. `measure` computes a few numbers for each tensor, and the host reads them all at once.
2. `accept` makes every decision, in plain Python: whether to skip a gradient, and each rate.
3. `move` updates the moments and the weights, bucket by bucket.

So a bad gradient changes nothing, and the device never waits for a decision about one tensor.
"""

import math
import statistics
from collections.abc import Callable, MutableMapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..interop import sharding
from . import state as states
from .buckets import Bucket, has_sparse_rows, make_buckets
from .measure import has_overflowed, measure, rate_interval
from .points import Points
from .rate import Rate
from .schedule import Schedule
from .stacks import grouped
from .update import Update
from .weight import Hyperparameters, State, Weight

# A bias before a norm layer has no gradient but rounding, which Adam would turn into full steps. So
# a gradient counts as zero if a step along it changes the loss this much less than another's does.
# That is float64's rounding. In float32, true gradients can be as small as the rounding is.
NEGLIGIBLE_EFFECT = 1e-13


class Batch(NamedTuple):
    """What is known of one batch's gradient."""

    buckets: list[Bucket]
    loss: float
    grad_norm: float

    @property
    def weights(self) -> list[Weight]:
        return [weight for bucket in self.buckets for weight in bucket.members]


class Engine:
    """Holds all that training has learnt, but for the parameters' own states.

    Args:
        options: The optimizer's `retraction` and `transport`.
        max_side: SOAP's option; 0 for Adam.
    """

    def __init__(
        self, state: MutableMapping[Tensor, State], options: tuple[str, str], max_side: int | None
    ) -> None:
        self.state, self.options, self.max_side = state, options, max_side
        self.schedule = Schedule()
        self.line_memory: dict[str, Any] = {}
        self._points = Points(options)

    def measure(
        self,
        params: list[Tensor],
        names: Callable[[], list[str]],
        moving: dict[int, Hyperparameters],
        loss: Tensor | float,
    ) -> Batch:
        """For those that have a gradient. It refuses one that is off its manifold.

        Args:
            names: Gives those of all the parameters, for messages.
            moving: The options of the parameters that may move, by position.
        """
        kinds, iteration = self._points.identify(params, names, self.state), self.schedule.iteration
        weights = [
            Weight(i, params[i], kinds[i], options, self.state[params[i]], iteration + 1)
            for i, options in moving.items()
            if params[i].grad is not None
        ]
        for weight in weights:
            self._prepare_state(weight)
        buckets = make_buckets(weights)
        self._points.check_unknown(buckets)
        loss = measure(buckets, loss)
        measure([b for b in buckets if self._points.check_changed(b) or has_overflowed(b)])
        norms = [_gradient_norm(w, bucket) for bucket in buckets for w in bucket.members]
        norm = math.hypot(*norms)
        sharded = [weight.param for weight in weights if sharding.is_sharded(weight.param)]
        if 0 < len(sharded) < len(weights):  # the others may differ by rank, and all must agree
            norm = sharding.largest_on_any_rank(norm, sharded[0])
        return Batch(buckets, loss, norm)

    def _prepare_state(self, weight: Weight) -> None:
        state = weight.state
        if "step" not in state:
            state |= states.fresh(weight.param, weight.kind, self.max_side)
        if "left_moment" in state and not (states.is_rotated(state) or has_sparse_rows(weight)):
            states.start_rotating(state)

    def without_outliers(self, batch: Batch) -> Batch:
        """If most tensors have an outlier, the batch is bad, and the others skip it too."""
        weights = batch.weights
        outliers = [w for w in weights if w.gradient_scale.should_skip(w.readings["gradient_norm"])]
        if not outliers:
            return batch
        for weight in outliers:
            weight.gradient_scale.note_skip()
        skipped = set(outliers)
        # Sharded tensors vote apart, since the others may differ from rank to rank.
        for voters in grouped(weights, lambda weight: sharding.is_sharded(weight.param)):
            if 2 * len(skipped.intersection(voters)) > len(voters):
                skipped.update(voters)
        return batch._replace(buckets=make_buckets([w for w in weights if w not in skipped]))

    def accept(self, batch: Batch) -> None:
        """Take each tensor's readings into its gradient scale and its rate."""
        for bucket in batch.buckets:
            for weight in bucket.members:
                size = bucket.size(weight)
                if "alignment" in weight.readings:
                    _revise_rate(weight, size)
                weight.rate.follow_schedule(weight.kind, self.schedule.is_external)
                steps = self.schedule.ageing * size / weight.param.numel()
                weight.rate.advance_decay(steps, self.schedule.least_decay)
                weight.rate.recover()
        effects = {w: w.readings["gradient_norm"] * w.rate.estimate for w in batch.weights}
        least_effect = NEGLIGIBLE_EFFECT * max(effects.values())
        for weight, effect in effects.items():
            if effect < least_effect:
                weight.readings["gradient_norm"] = 0.0
            _add_gradient_norm(weight)

    def move(self, batch: Batch, size: float, uses_estimates: bool) -> float:
        """Returns the mean of the rates that were estimated, or else the size."""
        for bucket in batch.buckets:
            with bucket.open_states() as opened:
                Update(bucket, opened).take_step(size, uses_estimates)
        return statistics.fmean(w.rate.last for w in batch.weights) if uses_estimates else size

    def count_step(self, batch: Batch) -> None:
        """The moments have taken in the gradients."""
        self.schedule.iteration += 1
        for weight in batch.weights:
            weight.state["step"] += 1
            weight.state["last_iteration"] = weight.iteration
        self._points.note_own_changes(batch.buckets, self.state)


def _gradient_norm(weight: Weight, bucket: Bucket) -> float:
    """One whose inverse is out of range counts as zero."""
    if weight.readings["gradient_norm"] < torch.finfo(bucket.dtype).tiny:
        weight.readings["gradient_norm"] = 0.0
    return weight.readings["gradient_norm"]


def _revise_rate(weight: Weight, size: int) -> None:
    readings = weight.readings
    root_of_size = math.sqrt(size * (1 + weight.param.is_complex()))
    if not weight.rate.limit:
        entry_size = readings["weight_norm"] / root_of_size
        weight.state["rate"] = Rate.first(weight.kind, entry_size, has_sparse_rows(weight))
    weight.rate.revise(
        weight.kind,
        alignment=-readings["alignment"],
        gradient_size=readings["gradient_size"] * weight.gradient_scale.unit,
        travel=readings["travel_norm"] / root_of_size,
        step=weight.state["step"],
        interval=rate_interval(weight),
    )


def _add_gradient_norm(weight: Weight) -> None:
    norm = weight.readings["gradient_norm"]
    if weight.gradient_scale.is_outdated_by(norm):
        states.restart(weight.state)
    weight.rate.back_off(weight.gradient_scale.rate_cut(norm))
    if (factor := weight.gradient_scale.add(norm, weight.options.betas[1])) != 1:
        states.change_unit(weight.state, factor)


def refuse_overflow(batch: Batch, size: float) -> None:
    """A retraction squares the step, and sums over its entries."""
    largest = min(torch.finfo(bucket.dtype).max for bucket in batch.buckets) ** (1 / 3)
    if size > largest:
        raise ValueError(
            f"A step of the size {size:g} would overflow the weights' dtype. Keep lr, and any rate "
            f"that you set yourself, far below {largest:.0e}."
        )
