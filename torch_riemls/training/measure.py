"""The first phase of a step: all that the host must know before anything may change.

These are the `readings` that each weight gets:

    gradient_norm    the Riemannian 2-norm of its gradient
    weight_norm      in its first step: its own 2-norm
    travel_norm      when the rate is due: ‖z‖, with z the sum of its steps
    momentum_norm    when the rate is due: ‖m‖, in the unit of its moments
    slope            when the rate is due: ⟨g, z⟩
    gradient_size    when the rate is due: Σ√v, likewise
    change           on a manifold: how far other code has moved the sum of its entries
"""

import math

import torch
from torch import Tensor

from ..space.blocks import as_real
from . import soap
from .buckets import Bucket, Rows
from .kinds import Kind
from .readings import Readings
from .stacks import dots, grouped, norms, stack, sums, unstack
from .state import MOMENTS, moment_keys
from .weight import Weight, doubling_interval

# The rates are revised in every step at first, and after `_YOUTH` steps only at this interval.
_RATE_INTERVAL, _YOUTH = 4, 32


def rate_interval(weight: Weight) -> int:
    return doubling_interval(weight.state["step"] * _RATE_INTERVAL // _YOUTH, _RATE_INTERVAL)


def _is_rate_due(weight: Weight, iteration: int) -> bool:
    return weight.is_due(rate_interval(weight), iteration)


def measure(buckets: list[Bucket], loss: Tensor | float, sign: float, iteration: int) -> float:
    """Fill in the readings, and return the loss as a number.

    Args:
        sign: −1 with `maximize`.
    """
    readings = Readings()
    for bucket in buckets:
        _measure(bucket, readings, sign, iteration)
    loss = readings.read(loss)
    if any(w.readings["gradient_norm"] == math.inf for b in buckets for w in b.members):
        # The squares may have overflowed, although the gradient is finite.
        readings = Readings()
        for bucket in buckets:
            weights = bucket.weights()
            for kind, members, x, g in bucket.by_stack(
                bucket.members, weights, riemannian_gradients(bucket, weights, sign)
            ):
                readings.add(bucket, "gradient_norm", members, scaled_norms(kind, x, stack(g)))
        readings.read()
    return loss


def _measure(whole: Bucket, readings: Readings, sign: float, iteration: int) -> None:
    bucket = whole.for_sums()
    if bucket.has_masters:
        bucket.follow_overwritten_entries()
    if bucket.is_flat:
        weights = bucket.weights()
        gradients = riemannian_gradients(bucket, weights, sign)
    else:
        weights, euclidean = bucket.weights_and_gradients()
        gradients = _visit_manifolds(bucket, readings, weights, euclidean, sign)
        bucket.tangents = gradients if bucket.may_keep_tangents else None
    _add_norms(bucket, readings, "gradient_norm", bucket.members, weights, gradients)
    if any(_is_rate_due(weight, iteration) for weight in bucket.members):
        _measure_for_rates(bucket, readings, weights, gradients, iteration)


def riemannian_gradients(bucket: Bucket, weights: list[Tensor], sign: float) -> list[Tensor]:
    """Those of the function to minimize. They must not be changed."""
    if bucket.is_flat:
        return list(torch._foreach_neg(bucket.gradients())) if sign < 0 else bucket.gradients()
    return _visit_manifolds(bucket, None, weights, bucket.gradients(), sign)


def _visit_manifolds(
    bucket: Bucket,
    readings: Readings | None,
    weights: list[Tensor],
    euclidean: list[Tensor],
    sign: float,
) -> list[Tensor]:
    """Returns the Riemannian gradients. While the weights are stacked, it checks their sums."""
    tangents = []
    for kind, members, xs, gs in bucket.by_stack(bucket.members, weights, euclidean):
        x, g = stack(xs), kind.fold(stack(gs))
        tangent = kind.move.geometry.gradient(kind.frame(x), -g if sign < 0 else g)
        tangents += unstack(kind.unfold(tangent))
        if readings and not isinstance(bucket, Rows):
            checksums = stack([weight.state["checksum"] for weight in members])
            readings.add(bucket, "change", members, sums(x).real - checksums)
    return tangents


def _add_norms(
    bucket: Bucket,
    readings: Readings,
    name: str,
    members: list[Weight],
    weights: list[Tensor],
    vectors: list[Tensor],
) -> None:
    """The Riemannian norms of tangent vectors. Most can be taken by one fused kernel."""
    rows = zip(members, weights, vectors, strict=True)
    for alike in grouped(rows, lambda row: _has_plain_norms(row[0]) or row[0].kind):
        some, xs, vs = map(list, zip(*alike, strict=True))
        is_plain = _has_plain_norms(some[0])
        readings.add(
            bucket, name, some, norms(vs) if is_plain else scaled_norms(some[0].kind, xs, stack(vs))
        )


def _has_plain_norms(weight: Weight) -> bool:
    """Whether its metric is the dot product, and its gradients are known to be in range."""
    scale = weight.gradient_scale
    return weight.kind.move.geometry.is_native and scale.recent > 0 and scale.unit == 1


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
    geometry = kind.move.geometry
    if geometry.is_native:
        return v
    return kind.unfold(geometry.lower(kind.frame(stack(weights)), kind.fold(v)))


def _measure_for_rates(
    bucket: Bucket,
    readings: Readings,
    weights: list[Tensor],
    gradients: list[Tensor],
    iteration: int,
) -> None:
    states = bucket.read_states(("travel", *MOMENTS, *soap.MOMENTS))
    lists = bucket.members, weights, gradients, states
    due = [row for row in zip(*lists, strict=True) if _is_rate_due(row[0], iteration)]
    members, xs, _, held = map(list, zip(*due, strict=True))
    readings.add(bucket, "travel_norm", members, norms([state["travel"] for state in held]))
    first_moments = [state[moment_keys(state)[0]] for state in held]
    _add_norms(bucket, readings, "momentum_norm", members, xs, first_moments)
    if not all(weight.rate.limit for weight in members):
        readings.add(bucket, "weight_norm", members, norms(xs))
    for alike in grouped(due, lambda row: row[0].kind):
        members, xs, gs, held = map(list, zip(*alike, strict=True))
        covectors = _covector(members[0].kind, xs, stack(gs))
        travel = stack([state["travel"] for state in held])
        readings.add(bucket, "slope", members, dots(covectors, travel))
        second_moments = as_real(stack([state[moment_keys(state)[1]] for state in held]))
        readings.add(bucket, "gradient_size", members, sums(second_moments.sqrt()))
