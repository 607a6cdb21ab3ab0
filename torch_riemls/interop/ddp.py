"""Takes over the communication of `DistributedDataParallel` for the length of a step.

A wrapper broadcasts its buffers in `forward` and averages gradients in `backward`. A rank whose
closure fails would leave the others waiting in either. So the wrappers are silenced, and their work
is done here, at points that all ranks have agreed to reach.

Nothing leads from a parameter to its wrapper. Until one is known, a forward pre-hook shows which
modules the closure's first call runs.
"""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any
from weakref import WeakSet

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..precision import by_device_and_dtype, working_dtype
from .modules import is_writable, watching_modules
from .sharding import is_sharded

# As `require_forward_param_sync`, this stops the broadcast as False would. Every forward pass
# overwrites it, which shows that the wrapper has been called.
_NOT_CALLED: Any = None

# The wrappers that were seen so far, and the modules to which `replicate()` has given a hidden one.
_seen: WeakSet[nn.Module] = WeakSet()


def _replicate_state(module: nn.Module) -> Any:
    """What `replicate()` keeps its wrapper in; `None` for any other module."""
    from torch.distributed._composable.replicate import DDP, replicate

    return replicate.state(module) if isinstance(module, DDP) else None


def _wrapper_of(module: nn.Module) -> Any:
    """`replicate()` makes its wrapper only in the first forward pass."""
    state = _replicate_state(module)
    return module if state is None else getattr(state, "_ddp", None)


def _active_wrapper() -> Any:
    """The one whose forward pass is under way, as it is in Lightning's manual optimization."""
    return getattr(DistributedDataParallel, "_active_ddp_module", None)


def _note(modules: Iterable[Any]) -> bool:
    """Remember the wrappers among these. Returns whether any was new."""
    found = [m for m in modules if isinstance(m, DistributedDataParallel) or _replicate_state(m)]
    new = [module for module in found if module not in _seen]
    _seen.update(new)
    return bool(new)


def _holders(params: Sequence[Tensor]) -> list[DistributedDataParallel]:
    """The wrappers that hold any of these parameters, in an order that all ranks share."""
    position = {id(param): index for index, param in enumerate(params)}
    first_held: dict[DistributedDataParallel, int] = {}
    for wrapper in filter(lambda each: each is not None, map(_wrapper_of, _seen)):
        held = [position[id(p)] for p in wrapper.parameters() if id(p) in position]
        first_held |= {wrapper: min(held)} if held else {}
    return sorted(first_held, key=first_held.__getitem__)


def _seems_called(wrapper: DistributedDataParallel) -> bool:
    """The Python reducer leaves no trace, and averages whether or not the wrapper is called."""
    has_hooks = bool(getattr(wrapper, "_accum_grad_hooks", None))
    has_python_reducer = getattr(wrapper, "_use_python_reducer", has_hooks)
    return has_python_reducer or wrapper.require_forward_param_sync is not _NOT_CALLED


class Wrappers:
    """The wrappers that hold any of these parameters.

    Args:
        model: The user's, which may be or hold a wrapper.
    """

    def __init__(self, params: Sequence[Tensor], model: nn.Module | None) -> None:
        self._params, self._model = params, model
        self._wrappers: list[DistributedDataParallel] = []
        self._changed: list[tuple[Any, str, Any]] = []
        self._watch = ExitStack()

    def silence(self) -> None:
        _note([_active_wrapper(), *(self._model.modules() if self._model is not None else ())])
        self._adopt_new()
        if not self._hold_all():
            self._watch.enter_context(watching_modules(self._before_forward))

    def _hold_all(self) -> bool:
        held = {id(param) for wrapper in self._wrappers for param in wrapper.parameters()}
        return all(id(p) in held or is_sharded(p) or not p.requires_grad for p in self._params)

    def _before_forward(self, module: nn.Module) -> None:
        # A wrapper runs no hook if its `forward` is called by name, or if it has been compiled.
        if _note([module, _active_wrapper(), vars(module)["_modules"].get("_orig_mod")]):
            self._adopt_new()

    def _silence(self, wrapper: DistributedDataParallel) -> None:
        if getattr(wrapper, "_delay_all_reduce_all_params", False):
            raise ValueError(
                "DistributedDataParallel's delay_all_reduce_named_params holds every parameter, so "
                "the ranks cannot agree on a step. Build the wrapper without that option."
            )
        # This is what `no_sync` sets. A static graph cannot do without its own averaging.
        self._set(wrapper, "require_backward_grad_sync", wrapper.static_graph)
        self._set(wrapper, "require_forward_param_sync", _NOT_CALLED)
        for module in _seen:  # each forward pass of `replicate()` sets the flag from its state
            if module is not wrapper and _wrapper_of(module) is wrapper:
                self._set(_replicate_state(module), "_no_sync", not wrapper.static_graph)

    def _set(self, owner: Any, name: str, value: Any) -> None:
        self._changed.append((owner, name, getattr(owner, name)))
        setattr(owner, name, value)

    def release(self) -> None:
        self._watch.close()
        for owner, name, value in self._changed:
            setattr(owner, name, value)

    def _adopt_new(self) -> list[DistributedDataParallel]:
        earlier, self._wrappers = self._wrappers, _holders(self._params)
        new = [wrapper for wrapper in self._wrappers if wrapper not in earlier]
        for wrapper in new:
            self._silence(wrapper)
        return new

    def group(self, only_if_called: bool) -> Any:
        """The process group of a wrapper, preferably of one that has run since `silence`."""
        self._watch.close()
        active, new = _active_wrapper(), self._adopt_new()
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

    def ignored(self) -> list[Tensor]:
        """The parameters that the wrappers leave to each rank, as a mixture's experts are."""
        return [
            param
            for wrapper in self._wrappers
            for name, param in wrapper.module.named_parameters()
            if name in wrapper.parameters_to_ignore
        ]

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


def average_gradients(params: Iterable[Tensor], group: Any) -> None:
    """In place. A gradient that every rank lacks stays `None`, and a sparse one stays sparse."""
    for alike in by_device_and_dtype(params):
        _average_gradients(alike, group)


def _average_gradients(params: Sequence[Tensor], group: Any) -> None:
    gradients = [param.grad for param in params]
    kinds = [[g is not None, g is not None and g.is_sparse] for g in gradients]
    counts = torch.tensor(kinds, dtype=torch.int32, device=params[0].device)
    dist.all_reduce(counts, group=group)
    present = [(p, sparse) for p, (n, sparse) in zip(params, counts.tolist(), strict=True) if n]
    if not present:
        return
    parts = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p, _ in present]
    flat = torch.cat([part.flatten() for part in parts])
    flat = flat.to(working_dtype(flat.dtype))
    dist.all_reduce(flat, group=group)
    means = flat.div_(dist.get_world_size(group)).split([part.numel() for part in parts])
    for (param, is_sparse), part, mean in zip(present, parts, means, strict=True):
        part.copy_(mean.view_as(part))
        param.grad = part.to_sparse(1) if is_sparse else part
