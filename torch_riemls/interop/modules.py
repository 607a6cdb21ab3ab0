"""Shows which modules a closure runs, since nothing leads from a parameter to its module."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook


def is_writable(buffer: Tensor) -> bool:
    """Sparse and expanded buffers cannot be written in place, so they are constants."""
    if buffer.layout is not torch.strided or nn.parameter.is_lazy(buffer):
        return False
    return 0 not in buffer.stride() or not buffer.numel()


@contextmanager
def watching_modules(see: Callable[[nn.Module], None]) -> Iterator[None]:
    """Show it each module that this thread is about to run, outside compiled code."""
    thread, hook = threading.get_ident(), ExitStack()

    def watch(*_: Any) -> None:
        hook.close()
        hook.enter_context(register_module_forward_pre_hook(before_forward))

    def before_forward(module: nn.Module, inputs: Any) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != thread:
            return
        see(module)
        if "_orig_mod" in dict(module.named_children()):
            # `torch.compile` would compile it with our hook, and later once more without.
            hook.close()
            hook.enter_context(module.register_forward_hook(watch, always_call=True))

    with warnings.catch_warnings(), hook:
        warnings.filterwarnings("ignore", ".*when there are global hooks")
        watch()
        yield


@cache
def after_unpickling(see: Callable[[nn.Module], None]) -> None:
    """From now on, show it each module that is unpickled or copied. torch has no hook for that."""
    plain = nn.Module.__setstate__

    def set_state(module: nn.Module, state: dict[str, Any]) -> None:
        plain(module, state)
        see(module)

    nn.Module.__setstate__ = set_state  # type: ignore[method-assign]
