"""How weights are held: stacked with their equals, as some rows of a table, or in shards.

A holder shows the rest of the engine ordinary dense tensors of at least float32, whose first axis
runs over its parameters.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import sharding
from ..geometry.rounding import is_half, working_dtype
from ..precision import dot

State = dict[str, Any]


class Holder:
    """One dense parameter. Its tensors are views, so that changing them in place is enough.

    Attributes:
        positions: Those of the parameters among the optimizer's.
        is_small: Whether its gradient may be kept between the two passes of a step.
    """

    is_small = True

    def __init__(
        self, params: Sequence[Tensor], states: Sequence[State], positions: Sequence[int]
    ) -> None:
        self.params, self.states, self.positions = params, states, positions
        self.dtype = working_dtype(params[0].dtype)
        self._has_master = is_half(params[0].dtype)
        self._views: dict[str, tuple[Tensor, Tensor]] = {}

    def entry(self, key: str) -> Tensor:
        """A tensor of the state. Change it in place, and then call `flush`."""
        tensor, known = self.states[0][key], self._views.get(key)
        if known is None or known[0] is not tensor:
            known = self._views[key] = tensor, self._read([tensor])
        return known[1]

    def flush(self) -> None:
        """Make the changes of the entries last."""

    def gradient(self) -> Tensor:
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.params]
        return self._read([g.to_dense() if g.is_sparse else g for g in gradients]).to(self.dtype)

    def weights(self) -> Tensor:
        """An entry that other code has overwritten takes the place of its master copy."""
        weights = self._read(self.params)
        if not self._has_master:
            return weights
        master = self.entry("master")
        return master.where(master.to(weights.dtype) == weights, weights)

    def write(self, weights: Tensor) -> None:
        if self._has_master:
            self._write([state["master"] for state in self.states], weights)
        self._write(self.params, weights)

    def total(self, sums: Tensor) -> Tensor:
        """Sums over the entries that this process sees, as sums over all entries."""
        return sums

    @property
    def size(self) -> int:
        """The entries of each parameter that take part in the step."""
        return self.params[0].numel()

    def _read(self, tensors: Sequence[Tensor]) -> Tensor:
        return tensors[0].unsqueeze(0)

    def _write(self, tensors: Sequence[Tensor], values: Tensor) -> None:
        if values.data_ptr() != tensors[0].data_ptr():
            tensors[0].copy_(values[0])


class Stack(Holder):
    """Equal small parameters. Their states become views of one tensor for each key."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._entries: dict[str, tuple[Tensor, Sequence[Tensor]]] = {}

    def entry(self, key: str) -> Tensor:
        held = [state[key] for state in self.states]
        stack, views = self._entries.get(key, (None, ()))
        if stack is None or list(map(id, held)) != list(map(id, views)):
            stack = torch.stack(held)
            self._entries[key] = stack, (views := stack.unbind())
            for state, view in zip(self.states, views, strict=True):
                state[key] = view
        return stack

    def _read(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(tensors))

    def _write(self, tensors: Sequence[Tensor], values: Tensor) -> None:
        torch._foreach_copy_(list(tensors), values.to(tensors[0].dtype).unbind())  # noqa: SLF001


class _Copying(Holder):
    """One parameter whose tensors are read as copies, and so must be written back."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._copies: dict[str, Tensor] = {}

    def entry(self, key: str) -> Tensor:
        if key == "master":  # `write` changes it
            return self._read([self.states[0][key]])
        if key not in self._copies:
            self._copies[key] = self._read([self.states[0][key]])
        return self._copies[key]

    def flush(self) -> None:
        for key, values in self._copies.items():
            self._write([self.states[0][key]], values)
        self._copies = {}


class Rows(_Copying):
    """The rows of a table that a sparse gradient touches. The others, and their moments, rest."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sparse = self.params[0].grad
        assert self._sparse is not None
        gradient = self._sparse.to(self.dtype).coalesce()
        self.rows, self._values = gradient.indices()[0], gradient.values()

    def gradient(self) -> Tensor:
        gradient = self.params[0].grad
        if gradient is self._sparse:
            return self._values.unsqueeze(0)
        if gradient is None:  # at a trial of a line search
            return torch.zeros_like(self._values).unsqueeze(0)
        return gradient.index_select(0, self.rows).to_dense().to(self.dtype).unsqueeze(0)

    @property
    def size(self) -> int:
        return self._values.numel()

    def _read(self, tensors: Sequence[Tensor]) -> Tensor:
        (tensor,) = tensors
        return (tensor.index_select(0, self.rows) if tensor.ndim else tensor).unsqueeze(0)

    def _write(self, tensors: Sequence[Tensor], values: Tensor) -> None:
        if tensors[0].ndim:  # a number for the whole table has been read as a view
            tensors[0].index_copy_(0, self.rows, values[0].to(tensors[0].dtype))


class Shard(Holder):
    """This rank's part of a sharded parameter whose entries move independently."""

    def total(self, sums: Tensor) -> Tensor:
        return sharding.sum_over_shards(sums, self.params[0])

    def _read(self, tensors: Sequence[Tensor]) -> Tensor:
        return sharding.local(tensors[0]).unsqueeze(0)

    def _write(self, tensors: Sequence[Tensor], values: Tensor) -> None:
        super()._write([sharding.local(tensors[0])], values)


class Gathered(_Copying):
    """A sharded parameter that must be seen whole, for its manifold's sake or to rotate it.

    Each rank gathers the tensors, makes the same step, and keeps its own part of the result.
    """

    is_small = False

    def _read(self, tensors: Sequence[Tensor]) -> Tensor:
        return sharding.whole(tensors[0]).unsqueeze(0)

    def _write(self, tensors: Sequence[Tensor], values: Tensor) -> None:
        (tensor,) = tensors
        if sharding.is_sharded(tensor):
            sharding.local(tensor).copy_(sharding.local(sharding.sharded_like(values[0], tensor)))


def per_tensor(values: Tensor, like: Tensor) -> Tensor:
    """One number for each parameter, shaped to multiply `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


def sums(a: Tensor) -> Tensor:
    """For each parameter."""
    return a.reshape(a.shape[0], -1).sum(1)


def dots(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product, for each parameter."""
    if a.is_complex():
        return sums((a.conj() * b).real)
    return dot(a.flatten(), b.flatten()).unsqueeze(0) if a.shape[0] == 1 else sums(a * b)
