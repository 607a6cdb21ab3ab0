"""Knows each parameter's manifold, and sees to it that no step starts from a point off it."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ..geometry.adapted.adapter import own_tensors
from ..geometry.adapted.corrections import adapt
from ..interop import sharding
from ..interop.assigned import restore_after_sharding
from ..interop.autograd import version
from ..space.blocks import manifold_of, manifolds_of
from ..space.parameters import Fingerprint, check_trainable
from . import state as states
from .buckets import Bucket, Rows
from .kinds import Kind, kinds_of, valid_points
from .stacks import copy_all, stack, sums, unstack
from .weight import State, Weight


class Points:
    """A full check of a point is costly, so a checksum shows when other code has changed one.

    A checksum of a whole table would cost more than its sparse step. Its version counter serves
    instead, and once that has shown a change, the rows in use are checked in every step.

    Args:
        options: The optimizer's `retraction` and `transport`.
    """

    def __init__(self, options: tuple[str, str]) -> None:
        self._options = options
        self._fingerprint: Fingerprint | None = None
        self._kinds: dict[int, Kind] = {}
        self._names: list[str] = []
        self._checked: set[int] = set()
        self._table_versions: dict[int, int | None] = {}
        self._on_trained_manifolds: list[Tensor] = []

    def identify(
        self, params: list[Tensor], names: Callable[[], list[str]], state: Mapping[Tensor, State]
    ) -> dict[int, Kind]:
        """The trainable parameters' kinds, by position. They are found anew after a change."""
        trained = [i for i, p in enumerate(params) if p.requires_grad or p.grad is not None]
        trained = [i for i in trained if not torch.nn.parameter.is_lazy(params[i])]
        chosen = [params[index] for index in trained]
        if self._fingerprint and self._fingerprint.matches(chosen) and trained == list(self._kinds):
            return self._kinds
        restore_after_sharding(chosen)
        self._names = names()
        check_trainable(chosen, [self._names[index] for index in trained])
        kinds = dict(zip(trained, kinds_of(chosen, *self._options), strict=True))
        for index, kind in kinds.items():
            if "step" in state.get(params[index], ()):
                states.follow(state[params[index]], params[index], kind, self._names[index])
        self._kinds, self._checked, self._table_versions = kinds, set(), {}
        self._on_trained_manifolds = _on_trained_manifolds(params, chosen)
        self._fingerprint = Fingerprint(chosen)
        return kinds

    def check_unknown(self, buckets: list[Bucket]) -> None:
        """Check the weights that have no checksum to vouch for them."""
        for bucket in (bucket for bucket in buckets if not bucket.is_flat):
            if not self._checked.issuperset(weight.position for weight in bucket.members):
                self._check(Bucket(bucket.stacks) if isinstance(bucket, Rows) else bucket)
            elif isinstance(bucket, Rows) and self._is_changed_by_others(bucket.members[0]):
                self._check(bucket)

    def check_changed(self, bucket: Bucket) -> bool:
        """After `measure`: check its weights if their sums have changed. Returns whether so."""
        if has_changed := any(_has_changed(weight, bucket.dtype) for weight in bucket.members):
            self._check(bucket)
        return has_changed

    def note_own_changes(self, buckets: list[Bucket], state: Mapping[Tensor, State]) -> None:
        """After a step. If that has changed a curvature, the points follow their manifold."""
        for param in self._on_trained_manifolds:
            _project(param, state.get(param, {}).get("master", param))
        for bucket in buckets:
            table = bucket.members[0]
            if isinstance(bucket, Rows) and self._table_versions.get(table.position, 0) is not None:
                self._table_versions[table.position] = version(table.param)

    def _is_changed_by_others(self, table: Weight) -> bool:
        if self._table_versions.get(table.position) != version(table.param):
            self._table_versions[table.position] = None
        return self._table_versions[table.position] is None

    def _check(self, bucket: Bucket) -> None:
        bucket.follow_overwritten_entries()
        points, is_mended = [], False
        for kind, members, weights in bucket.by_stack(bucket.members, bucket.weights()):
            x, params = stack(weights), [weight.param for weight in members]
            own_names = [self._names[weight.position] for weight in members]
            points.append(valid_points(kind, x, params, own_names, *self._options))
            is_mended |= points[-1] is not x
            copy_all([w.state["checksum"] for w in members], sums(points[-1]).real.unbind())
        if is_mended:
            bucket.write([tensor for stacked in points for tensor in unstack(stacked)])
        self._checked.update(weight.position for weight in bucket.members)


def _has_changed(weight: Weight, dtype: torch.dtype) -> bool:
    """The order of a sum's terms, and so its rounding, can depend on the size of the stack."""
    change = abs(weight.readings.get("change", 0.0))
    return bool(change) and not change < torch.finfo(dtype).eps * math.sqrt(weight.param.numel())


def _on_trained_manifolds(params: list[Tensor], trained: list[Tensor]) -> list[Tensor]:
    """Those of the parameters whose manifold has a tensor, such as a curvature, that is trained."""
    ids = set(map(id, trained))
    changing = {id(m) for m in manifolds_of(params) if not ids.isdisjoint(map(id, own_tensors(m)))}
    return [param for param in params if id(manifold_of(param)[0]) in changing]


def _project(param: Tensor, precise: Tensor) -> None:
    """`precise` is the parameter's master copy, or the parameter itself."""
    (manifold, folded), x = manifold_of(param), sharding.whole(precise)
    point = adapt(manifold, x).project_point(folded.fold(x) if folded else x)
    point = folded.unfold(point) if folded else point
    part = sharding.own_part(point, param) if sharding.is_sharded(param) else point
    for tensor in (precise, param):
        sharding.local(tensor).copy_(part)
