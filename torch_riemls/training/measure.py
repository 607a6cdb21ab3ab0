"""The first phase of a step: all that the host must know before anything may change.

Let g be a weight's Riemannian gradient, z the sum of its steps, and v its second moment. These are
the `readings` that it gets:

    gradient_norm    ‖g‖
    change           on a manifold: how far other code has moved the sum of its entries
    weight_norm      in its first step: its own 2-norm
    travel_norm      when its rate is due: ‖z‖
    alignment        when its rate is due: ⟨g, z⟩
    gradient_size    when its rate is due: Σ√v, in the unit of its moments
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..interop import sharding
from ..space.blocks import as_real
from . import soap
from .buckets import Bucket, Rows
from .kinds import Kind
from .stacks import dots, grouped, norms, stack, sums
from .state import MOMENTS, moments
from .weight import Weight, doubling_interval

# A young rate is revised in every step. The interval then grows with the steps, up to the longest.
_STEPS_PER_INTERVAL, _LONGEST_INTERVAL = 8, 4


class _Request(NamedTuple):
    name: str
    weights: list[Weight]
    values: Tensor
    layout: Tensor | None


class Readings:
    """Collects numbers about many tensors on the device, so that the host waits only once.

    A number whose name ends in "norm" is a 2-norm over the entries. Any other is a sum.
    """

    def __init__(self) -> None:
        self._requests: list[_Request] = []

    def add(self, bucket: Bucket, name: str, weights: list[Weight], values: Tensor) -> None:
        """One value for each of these weights, from the entries that their bucket shows."""
        self._requests.append(_Request(name, weights, values, bucket.layout))

    def read(self, loss: Tensor | float = math.nan) -> float:
        """Put the numbers into their weights' `readings`, and return the loss as a number."""
        groups = grouped(self._requests, lambda r: r.layout is None or sharding.layout(r.layout))
        tables = [_table(group) for group in groups]
        parts = [table.flatten() for table in tables]
        if isinstance(loss, Tensor):
            parts.append(loss.reshape(1).to(parts[0].device if parts else loss.device))
        numbers = iter(torch.cat(parts).tolist() if parts else ())
        for group, table in zip(groups, tables, strict=True):
            for name, weight in ((each.name, w) for each in group for w in each.weights):
                row = [next(numbers) for _ in range(table.shape[1])]
                weight.readings[name] = math.hypot(*row) if name.endswith("norm") else sum(row)
        return next(numbers) if isinstance(loss, Tensor) else loss


def _table(requests: list[_Request]) -> Tensor:
    """A row for each number, with a column for each shard."""
    values, layout = torch.cat([request.values for request in requests]), requests[0].layout
    return values.unsqueeze(1) if layout is None else sharding.from_each_shard(values, layout).T


def rate_interval(weight: Weight) -> int:
    return doubling_interval(weight.state["step"] // _STEPS_PER_INTERVAL, _LONGEST_INTERVAL)


def measure(buckets: list[Bucket], loss: Tensor | float = math.nan) -> float:
    """Fill in the readings, and return the loss as a number."""
    readings = Readings()
    for whole in buckets:
        bucket = whole.for_sums()
        bucket.follow_overwritten_entries()
        weights, gradients = bucket.weights_and_tangents()
        rows = list(zip(bucket.members, weights, gradients, strict=True))
        _measure_gradients(bucket, readings, rows)
        if any(weight.is_due(rate_interval(weight)) for weight in bucket.members):
            _measure_for_rates(bucket, readings, rows)
        if not (bucket.is_flat or isinstance(bucket, Rows)):
            for _, members, xs in bucket.by_stack(bucket.members, weights):
                checksums = stack([weight.state["checksum"] for weight in members])
                readings.add(bucket, "change", members, sums(stack(xs)).real - checksums)
        if not bucket.is_flat and bucket.may_keep_tangents:
            bucket.kept = weights, gradients
    return readings.read(loss)


def has_overflowed(bucket: Bucket) -> bool:
    """A gradient may be finite although its squares are not. A second measurement tells."""
    return any(weight.readings["gradient_norm"] == math.inf for weight in bucket.members)


Row = tuple[Weight, Tensor, Tensor]  # a member, its values and its gradient


def _measure_gradients(bucket: Bucket, readings: Readings, rows: list[Row]) -> None:
    """Most norms are taken by one fused kernel."""
    for alike in grouped(rows, lambda row: _has_plain_norm(row[0]) or row[0].kind):
        members, xs, gs = map(list, zip(*alike, strict=True))
        is_plain = _has_plain_norm(members[0])
        values = norms(gs) if is_plain else scaled_norms(members[0].kind, xs, stack(gs))
        readings.add(bucket, "gradient_norm", members, values)


def _has_plain_norm(weight: Weight) -> bool:
    """Whether its metric is the dot product, and its gradients have been in range."""
    scale, has_overflowed = weight.gradient_scale, weight.readings.get("gradient_norm") == math.inf
    is_in_range = scale.recent > 0 and scale.unit == 1 and not has_overflowed
    return weight.kind.geometry.is_native and is_in_range


def scaled_norms(kind: Kind, weights: list[Tensor], g: Tensor) -> Tensor:
    """The Riemannian norms, also of gradients whose squares are out of the dtype's range."""
    if not g.numel():  # this rank holds no part
        return sums(g).real
    largest = as_real(g).abs().unsqueeze(-1).flatten(1).amax(1)
    largest.clamp_min_(torch.finfo(largest.dtype).tiny)
    g = g / largest.view(-1, *[1] * (g.ndim - 1))
    return dots(g, _covector(kind, weights, g)).abs_().sqrt_().mul_(largest)


def _covector(kind: Kind, weights: list[Tensor], v: Tensor) -> Tensor:
    """Its dot product with a tangent vector is their inner product with v."""
    geometry = kind.geometry
    if geometry.is_native:
        return v
    return kind.unfold(geometry.lower(kind.frame(stack(weights)), kind.fold(v)))


def _measure_for_rates(bucket: Bucket, readings: Readings, rows: list[Row]) -> None:
    states = bucket.read_states(("travel", MOMENTS[1], soap.MOMENTS[1]))
    due = [(*row, state) for row, state in zip(rows, states, strict=True)]
    due = [row for row in due if row[0].is_due(rate_interval(row[0]))]
    members, xs, _, held = map(list, zip(*due, strict=True))
    readings.add(bucket, "travel_norm", members, norms([state["travel"] for state in held]))
    if not all(weight.rate.limit for weight in members):
        readings.add(bucket, "weight_norm", members, norms(xs))
    for alike in grouped(due, lambda row: row[0].kind):
        members, xs, gs, held = map(list, zip(*alike, strict=True))
        covectors = _covector(members[0].kind, xs, stack(gs))
        travel = stack([state["travel"] for state in held])
        readings.add(bucket, "alignment", members, dots(covectors, travel))
        second_moments = as_real(stack([moments(state)[1] for state in held]))
        readings.add(bucket, "gradient_size", members, sums(second_moments.sqrt()))
