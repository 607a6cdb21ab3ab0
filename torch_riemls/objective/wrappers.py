"""Takes over the communication of `DistributedDataParallel` for the length of a step.

A wrapper broadcasts its buffers in `forward` and averages gradients in `backward`. A rank whose
closure fails would leave the others waiting in either. So the wrappers are silenced before the
closure is first called, and their work is done here, at points that all ranks have agreed to reach.
"""

import gc
from collections.abc import Container, Sequence
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel

from ..space.blocks import by_device_and_dtype
from .replay import is_writable

# As `require_forward_param_sync`, this stops the broadcast as False would. Every forward pass
# overwrites it, which shows that the wrapper has been called.
_NOT_CALLED: Any = None


class _Registry:
    """All wrappers of this process. Nothing leads from a parameter to its wrapper."""

    def __init__(self) -> None:
        self.wrappers: WeakSet[DistributedDataParallel] = WeakSet()
        self.count = 0  # of all that were ever noted
        self._shapes: set[torch.Size] = set()
        self._owners: WeakKeyDictionary[DistributedDataParallel, Any] = WeakKeyDictionary()
        self._look()
        register_module_module_registration_hook(self._note)

    def look_for_copy(self, params: Sequence[Tensor]) -> None:
        """A copied wrapper runs no hook. Looking is slow, so do it only if the shapes are known."""
        if all(not nn.parameter.is_lazy(p) and p.shape in self._shapes for p in params):
            self._look()

    def replicate_state(self, wrapper: DistributedDataParallel) -> Any:
        """What `replicate()` keeps this wrapper in, or `None` if the user has made it."""
        if not isinstance(wrapper.module, nn.ParameterList):
            return None
        if wrapper not in self._owners:
            states = (each for each in gc.get_objects() if type(each).__name__ == "_ReplicateState")
            owners = [each for each in states if getattr(each, "_ddp", None) is wrapper]
            self._owners[wrapper] = [ref(owner) for owner in owners]
        return next((owner() for owner in self._owners[wrapper]), None)

    def _look(self) -> None:
        for found in gc.get_objects():
            if issubclass(type(found), DistributedDataParallel):
                self._note(found, "module", getattr(found, "module", None))

    def _note(self, parent: nn.Module, name: str, child: nn.Module | None) -> None:
        if isinstance(parent, DistributedDataParallel) and child is not None:
            self.wrappers.add(parent)
            self.count += 1
            self._shapes |= {p.shape for p in child.parameters() if not nn.parameter.is_lazy(p)}


_registry = cache(_Registry)


def _holders(params: Sequence[Tensor]) -> list[DistributedDataParallel]:
    """The wrappers that hold any of these parameters, in an order that all ranks share."""
    position = {id(param): index for index, param in enumerate(params)}
    first_held: dict[DistributedDataParallel, int] = {}
    for wrapper in _registry().wrappers:
        if hasattr(wrapper, "require_forward_param_sync"):  # or its constructor has failed
            held = [position[id(p)] for p in wrapper.parameters() if id(p) in position]
            first_held |= {wrapper: min(held)} if held else {}
    return sorted(first_held, key=first_held.__getitem__)


def _seems_called(wrapper: DistributedDataParallel) -> bool:
    """The Python reducer leaves no trace, and averages whether or not the wrapper is called."""
    has_hooks = bool(getattr(wrapper, "_accum_grad_hooks", None))
    has_python_reducer = getattr(wrapper, "_use_python_reducer", has_hooks)
    return has_python_reducer or wrapper.require_forward_param_sync is not _NOT_CALLED


class Wrappers:
    """The wrappers that hold any of these parameters."""

    def __init__(self, params: Sequence[Tensor], is_first_step: bool) -> None:
        self._wrappers = _holders(params)
        if is_first_step and not self._wrappers:
            _registry().look_for_copy(params)
            self._wrappers = _holders(params)
        self._params, self._known = params, _registry().count
        self._changed: list[tuple[Any, str, Any]] = []

    def silence(self) -> None:
        for wrapper in self._wrappers:
            self._silence(wrapper)

    def _silence(self, wrapper: DistributedDataParallel) -> None:
        if getattr(wrapper, "_delay_all_reduce_all_params", False):
            raise ValueError(
                "DistributedDataParallel's delay_all_reduce_named_params holds every parameter, so "
                "the ranks cannot agree on a step. Build the wrapper without that option."
            )
        # This is what `no_sync` sets. A static graph cannot do without its own averaging.
        self._set(wrapper, "require_backward_grad_sync", wrapper.static_graph)
        self._set(wrapper, "require_forward_param_sync", _NOT_CALLED)
        if state := _registry().replicate_state(wrapper):  # each forward pass sets the flag from it
            self._set(state, "_no_sync", not wrapper.static_graph)

    def _set(self, owner: Any, name: str, value: Any) -> None:
        self._changed.append((owner, name, getattr(owner, name)))
        setattr(owner, name, value)

    def release(self) -> None:
        for owner, name, value in self._changed:
            setattr(owner, name, value)

    def _adopt_new(self) -> list[DistributedDataParallel]:
        """`replicate()` makes its wrapper in the first forward pass."""
        if _registry().count == self._known:
            return []
        earlier, self._wrappers = self._wrappers, _holders(self._params)
        new = [wrapper for wrapper in self._wrappers if wrapper not in earlier]
        for wrapper in new:
            self._silence(wrapper)
        return new

    def group(self, only_if_called: bool) -> Any:
        """The process group of a wrapper, preferably of one that has run since `silence`."""
        # Under Lightning's manual optimization, the whole step runs inside the wrapper's forward.
        active = getattr(DistributedDataParallel, "_active_ddp_module", None)
        new = self._adopt_new()
        called = [w for w in self._wrappers if w is active or w in new or _seems_called(w)]
        chosen = called if called or only_if_called else self._wrappers
        if len({id(wrapper.process_group) for wrapper in called}) > 1:
            raise ValueError(
                "The parameters belong to DistributedDataParallel wrappers with different process "
                "groups. Give each wrapper an optimizer of its own."
            )
        return chosen[0].process_group if chosen else None

    def parameters(self) -> list[Tensor]:
        """Those that the wrappers keep equal on all ranks."""
        return self._shared("named_parameters", self._wrappers)

    def average_gradients(self, group: Any, done: Container[int]) -> None:
        """Of the parameters whose ids are not in `done`: another optimizer may hold them."""
        params = [p for p in self.parameters() if p.requires_grad and id(p) not in done]
        for alike in by_device_and_dtype(params):
            _average_gradients(alike, group)

    def broadcast_buffers(self, group: Any) -> None:
        """Give all ranks the first one's, as the wrapper's next forward pass would."""
        wrappers = [wrapper for wrapper in self._wrappers if wrapper.broadcast_buffers]
        buffers = filter(is_writable, self._shared("named_buffers", wrappers))
        for alike in by_device_and_dtype(buffers):
            flat = torch.cat([buffer.detach().flatten() for buffer in alike])
            dist.broadcast(flat, dist.get_global_rank(group, 0), group)
            for buffer, values in zip(alike, flat.split([b.numel() for b in alike]), strict=True):
                buffer.data.copy_(values.view_as(buffer))

    @staticmethod
    def _shared(method: str, wrappers: Sequence[DistributedDataParallel]) -> list[Tensor]:
        tensors = {
            id(tensor): tensor
            for wrapper in wrappers
            for name, tensor in getattr(wrapper.module, method)()
            if name not in wrapper.parameters_to_ignore
        }
        return list(tensors.values())


def _average_gradients(params: Sequence[Tensor], group: Any) -> None:
    """A gradient that every rank lacks stays `None`, and a sparse one stays sparse."""
    gradients = [param.grad for param in params]
    kinds = [[g is not None, g is not None and g.is_sparse] for g in gradients]
    counts = torch.tensor(kinds, dtype=torch.int32, device=params[0].device)
    dist.all_reduce(counts, group=group)
    present = [(p, sparse) for p, (n, sparse) in zip(params, counts.tolist(), strict=True) if n]
    if not present:
        return
    parts = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p, _ in present]
    flat = torch.cat([part.flatten() for part in parts])
    dist.all_reduce(flat, group=group)
    means = flat.div_(dist.get_world_size(group)).split([part.numel() for part in parts])
    for (param, is_sparse), part, mean in zip(present, parts, means, strict=True):
        part.copy_(mean.view_as(part))
        param.grad = part.to_sparse(1) if is_sparse else part
