"""How weights are stored: plainly, in half precision, as rows of a table, or in shards.

A bucket shows the update rules its parameters, gradients and states as lists of ordinary dense
tensors of at least float32. Each phase of a step handles a whole bucket at once.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor

from ..interop import sharding
from ..precision import is_half, working_dtype
from . import soap
from .stacks import copy_all, grouped, stack, unstack
from .state import is_rotated
from .weight import State, Weight

# The most entries in a bucket. A CPU is fastest if a bucket's temporaries stay in its cache. An
# accelerator wants few kernels, and ranks want few collectives, so there only memory sets a limit.
_CACHED_ENTRIES, _MOST_ENTRIES = 2**17, 2**25


class Bucket:
    """Dense parameters of one dtype, which are all flat or all on manifolds.

    Attributes:
        stacks: The members, in runs of one kind and shape, for batched products.
        layout: A sharded parameter, if the bucket shows only this rank's parts of such parameters.
        kept: The result of `weights_and_tangents`, if it is kept from one phase for the next.
    """

    layout: Tensor | None = None
    may_keep_tangents = True

    def __init__(self, stacks: list[list[Weight]]) -> None:
        self.stacks, self.members = stacks, list(chain.from_iterable(stacks))
        first = self.members[0]
        self.dtype, self.is_flat = working_dtype(first.param.dtype), first.kind.retraction.is_flat
        self.has_masters = is_half(first.param.dtype)
        self.kept: tuple[list[Tensor], list[Tensor]] | None = None

    def by_stack(self, *lists: Sequence[Any]) -> Iterator[Any]:
        """For each stack, its kind and its part of each of these lists over the members."""
        sources = [iter(each) for each in lists]
        for members in self.stacks:
            yield members[0].kind, *(list(islice(source, len(members))) for source in sources)

    def size(self, weight: Weight) -> int:
        """The number of its entries that take part in the step."""
        return weight.param.numel()

    def for_sums(self) -> "Bucket":
        """The cheapest view that allows sums over entries."""
        return self

    def weights(self) -> list[Tensor]:
        """They may be changed in place, and must then be passed to `write`."""
        return self._read(self._precise_weights())

    def gradients(self) -> list[Tensor]:
        """The Euclidean ones, of the function to minimize. They must not be changed."""
        return self._prepared(self._read_gradients())

    def weights_and_tangents(self) -> tuple[list[Tensor], list[Tensor]]:
        """The weights, and the Riemannian gradients there."""
        weights, gradients = self._weights_and_gradients()
        if self.is_flat:
            return weights, gradients
        tangents = []
        for kind, xs, gs in self.by_stack(weights, gradients):
            tangent = kind.geometry.gradient(kind.frame(stack(xs)), kind.fold(stack(gs)))
            tangents += unstack(kind.unfold(tangent))
        return weights, tangents

    def write(self, weights: list[Tensor]) -> None:
        if self.has_masters:
            self._write(self._masters(), weights)
        self._write(self._params(), weights)

    def follow_overwritten_entries(self) -> None:
        """An entry that other code has changed takes the place of its master copy."""
        if not self.has_masters:
            return
        masters, params = self._read(self._masters()), self._read(self._params())
        precise, rounded = (torch.cat([x.flatten() for x in xs]) for xs in (masters, params))
        precise = precise.where(precise.to(rounded.dtype) == rounded, rounded)
        parts = precise.split([master.numel() for master in masters])
        self._write(self._masters(), list(map(Tensor.view_as, parts, masters)))

    def read_states(self, keys: Collection[str] | None = None) -> list[State]:
        """Each member's state, with at least these tensors. They must not be changed."""
        return [weight.state for weight in self.members]

    @contextmanager
    def open_states(self) -> Iterator[list[State]]:
        """Each member's state, whose tensors may be changed in place."""
        yield self.read_states()

    def _params(self) -> list[Tensor]:
        return [weight.param for weight in self.members]

    def _masters(self) -> list[Tensor]:
        return [weight.state["master"] for weight in self.members]

    def _precise_weights(self) -> list[Tensor]:
        return self._masters() if self.has_masters else self._params()

    def _weights_and_gradients(self) -> tuple[list[Tensor], list[Tensor]]:
        return self.weights(), self.gradients()

    def _prepared(self, gradients: list[Tensor]) -> list[Tensor]:
        if any(gradient.dtype is not self.dtype for gradient in gradients):
            given, gradients = gradients, [torch.empty_like(g, dtype=self.dtype) for g in gradients]
            copy_all(gradients, given)
        is_maximized = self.members[0].options.sign < 0
        return list(torch._foreach_neg(gradients)) if is_maximized else gradients

    def _read_gradients(self) -> list[Tensor]:
        return self._read([_dense_gradient(param) for param in self._params()])

    def _read(self, tensors: list[Tensor]) -> list[Tensor]:
        return tensors

    def _write(self, tensors: list[Tensor], values: list[Tensor]) -> None:
        if tensors[0] is not values[0]:
            copy_all(tensors, values)


def _dense_gradient(param: Tensor) -> Tensor:
    """A trial of a line search may leave a parameter without one."""
    if (gradient := param.grad) is None:
        return torch.zeros_like(param)
    return gradient.to_dense() if gradient.is_sparse else gradient


class _Converting(Bucket):
    """A bucket whose stored tensors must be converted for the rules, and converted back."""

    # The entries of the state that the rules do not use begin like this.
    _unused: tuple[str, ...] = "master", "previous"

    def read_states(self, keys: Collection[str] | None = None) -> list[State]:
        states = [dict(weight.state) for weight in self.members]
        places = self._places(keys)
        values = self._read([states[index][key] for index, key in places])
        for (index, key), value in zip(places, values, strict=True):
            states[index][key] = value
        return states

    @contextmanager
    def open_states(self) -> Iterator[list[State]]:
        yield (states := self.read_states())
        places = self._places(None)
        stored = [self.members[index].state[key] for index, key in places]
        self._write(stored, [states[index][key] for index, key in places])

    def _places(self, keys: Collection[str] | None) -> list[tuple[int, str]]:
        """The member and the key of each tensor to convert. By default, all that rules use."""
        return [
            (index, key)
            for index, weight in enumerate(self.members)
            for key, value in sorted(weight.state.items())
            if isinstance(value, Tensor) and value.ndim
            if (key in keys if keys is not None else not key.startswith(self._unused))
        ]


class Rows(_Converting):
    """The rows of one table that a sparse gradient touches. The others, and their moments, rest."""

    _unused = "master", "previous", *soap.SIDES

    def __init__(self, stacks: list[list[Weight]]) -> None:
        super().__init__(stacks)
        self._sparse = self.members[0].param.grad
        assert self._sparse is not None
        gradient = self._sparse.to(self.dtype).coalesce()
        self.rows, self._values = gradient.indices()[0], gradient.values()

    def size(self, weight: Weight) -> int:
        return self._values.numel()

    def _read_gradients(self) -> list[Tensor]:
        gradient = self.members[0].param.grad
        if gradient is self._sparse:
            return [self._values]
        if gradient is None:  # at a trial of a line search
            return [torch.zeros_like(self._values)]
        return [gradient.index_select(0, self.rows).to_dense()]

    def _read(self, tensors: list[Tensor]) -> list[Tensor]:
        return [tensor.index_select(0, self.rows) for tensor in tensors]

    def _write(self, tensors: list[Tensor], values: list[Tensor]) -> None:
        for tensor, rows in zip(tensors, values, strict=True):
            tensor.index_copy_(0, self.rows, rows.to(tensor.dtype))


class Shards(_Converting):
    """This rank's parts of sharded parameters whose entries move independently."""

    def __init__(self, stacks: list[list[Weight]]) -> None:
        super().__init__(stacks)
        self.layout = self.members[0].param

    def _read_gradients(self) -> list[Tensor]:
        return self._read(self._summed_gradients())

    def _summed_gradients(self) -> list[Tensor]:
        """Under sequence parallelism, each rank holds one term of a gradient."""
        return [sharding.placed_like(_dense_gradient(param), param) for param in self._params()]

    def _read(self, tensors: list[Tensor]) -> list[Tensor]:
        return list(map(sharding.local, tensors))

    def _write(self, tensors: list[Tensor], values: list[Tensor]) -> None:
        for pairs in grouped(zip(tensors, values, strict=True), lambda pair: pair[0].dtype):
            copy_all([sharding.local(tensor) for tensor, _ in pairs], [part for _, part in pairs])


class Gathered(Shards):
    """Sharded parameters that must be seen whole, for their manifold's sake or to rotate them.

    Each rank gathers the bucket, makes the same step, and keeps its own part of the result.
    """

    may_keep_tangents = False  # every rank would hold the whole model's gradient

    def __init__(self, stacks: list[list[Weight]]) -> None:
        super().__init__(stacks)
        self.layout = None

    def for_sums(self) -> Bucket:
        return Shards(self.stacks) if self.is_flat else self

    def _weights_and_gradients(self) -> tuple[list[Tensor], list[Tensor]]:
        """In one collective."""
        both = self._read(self._precise_weights() + self._summed_gradients())
        return both[: len(self.members)], self._prepared(both[len(self.members) :])

    def _read(self, tensors: list[Tensor]) -> list[Tensor]:
        return sharding.gather_all(tensors)

    def _write(self, tensors: list[Tensor], values: list[Tensor]) -> None:
        super()._write(tensors, list(map(sharding.own_part, values, tensors)))


def make_buckets(weights: Sequence[Weight]) -> list[Bucket]:
    """They are made anew for each step, so their members need not have stepped together before."""
    buckets: list[Bucket] = []
    for alike in grouped(weights, _storage):
        storage, first = _storage(alike[0])[0], alike[0].param
        capacity = _CACHED_ENTRIES
        if not first.is_cpu or sharding.is_sharded(first):
            total = sum(weight.param.numel() for weight in alike)
            capacity = min(max(total // 2, 8 * _CACHED_ENTRIES), _MOST_ENTRIES)
        buckets += map(storage, _packed(grouped(alike, lambda weight: weight.kind), capacity))
    return [bucket for bucket in buckets if bucket.size(bucket.members[0])]


def _storage(weight: Weight) -> tuple[Any, ...]:
    """The type of its bucket, and what else it must share with the other members."""
    param, is_flat, rotated = weight.param, weight.kind.retraction.is_flat, is_rotated(weight.state)
    shared = param.dtype, is_flat, rotated, weight.kind.retraction.is_plain and param.is_complex()
    if sharding.is_sharded(param):
        return Shards if is_flat and not rotated else Gathered, (shared, sharding.layout(param))
    if has_sparse_rows(weight) and not rotated:
        return Rows, weight.position
    return Bucket, shared


def has_sparse_rows(weight: Weight) -> bool:
    """Whether its gradient names some rows, and these can move while the others rest."""
    gradient = weight.param.grad
    assert gradient is not None
    return gradient.is_sparse and gradient.sparse_dim() == 1 and weight.kind.has_free_rows


def _packed(stacks: list[list[Weight]], capacity: int) -> Iterator[list[list[Weight]]]:
    """Runs of stacks with at most so many entries. A stack is split only if it has more itself."""
    run: list[list[Weight]] = []
    room = capacity
    for members in stacks:
        size = members[0].param.numel()
        count = max(capacity // size, 1)
        for part in (members[at : at + count] for at in range(0, len(members), count)):
            if run and size * len(part) > room:
                yield run
                run, room = [], capacity
            run.append(part)
            room -= size * len(part)
    yield run
