"""Keeps data-parallel processes in step."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..report import PRECEDENCE, Ending, Status
from .ddp import Wrappers, average_gradients
from .sharding import is_sharded

_MESSAGE_VALUES = 6  # the most that any exchange sends
# Ranks on unlike processors may round differently. Weights that differ by more have parted.
_ROUNDING = 1e-5


class Topic(IntEnum):
    """What an exchange between the ranks is about."""

    FIRST_CALL = 1
    TRIAL = 2
    ENDING = 3
    FINISHED = 4
    ERROR = 5
    BACKWARD = 6


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


class Ranks:
    """The processes that share one step. Alone, `group` is `None` and nothing is sent.

    All decisions go through `exchange`, whose messages have one size, and every other collective
    comes directly after one. A rank that leaves the step by an exception, wherever that arose,
    sends one last message to say so. The others receive it in place of the one that they expect,
    and raise too. So no rank is ever left waiting.

    Args:
        group: The user's choice, which overrides that of the wrappers.
        was_alone: Whether the last step's closure called no wrapper; `None` before the first.
        model: The user's, which may be or hold a wrapper.
        shares_plain: False if the parameters that are not sharded are each rank's own.

    Attributes:
        has_averaged: Whether the gradients of the last call are the means over the ranks.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        device: torch.device,
        group: Any = None,
        was_alone: bool | None = None,
        model: nn.Module | None = None,
        shares_plain: bool = True,
    ) -> None:
        self._shares_plain = shares_plain
        self.group, self.has_averaged = group, False
        self._params, self._was_alone = params, was_alone
        self._device = torch.device("cpu") if device.type == "mps" else device  # it has no float64
        self._wrappers = Wrappers(params, model) if is_distributed() else None
        self._has_joined = False
        self._all_know_of_error = False
        self._can_communicate = True
        self._averaged: set[int] = set()

    def __enter__(self) -> "Ranks":
        if self._wrappers:
            self._wrappers.silence()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if self._wrappers is None:
            return
        try:
            self.join(has_gradient=False)
            if self.group is not None and self._can_communicate:
                self._finish(self._wrappers, Topic.FINISHED if kind is None else Topic.ERROR)
        finally:
            self._wrappers.release()

    def _finish(self, wrappers: Wrappers, topic: Topic) -> None:
        try:
            if not self._all_know_of_error:
                (sizes,) = self.exchange(topic, self._size_of_weights())
                if topic is Topic.FINISHED and max(sizes) > min(sizes) * (1 + _ROUNDING):
                    raise _out_of_step()
        finally:
            if self._can_communicate:
                with torch.no_grad():
                    # Another optimizer may hold some of the wrappers' parameters.
                    rest = (p for p in wrappers.parameters() if id(p) not in self._averaged)
                    average_gradients((p for p in rest if p.requires_grad), self.group)
                    wrappers.broadcast_buffers(self.group)

    def _size_of_weights(self) -> float:
        """A checksum of those whose gradient has been averaged."""
        sums = [p.detach().abs().sum() for p in self._params if id(p) in self._averaged]
        return torch.stack(sums).sum().item() if sums else 0.0

    def join(self, has_gradient: bool) -> None:
        """After the closure's first call, decide whether this step is shared.

        The first step is shared unless its closure gets a gradient without calling a wrapper. Once
        a step has been shared, all are, so that a rank may fail or skip its batch at any point.
        """
        has_joined, self._has_joined = self._has_joined, True
        if self._wrappers and self.group is None and not has_joined:
            may_be_alone = has_gradient if self._was_alone is None else self._was_alone
            self.group = self._wrappers.group(only_if_called=may_be_alone)

    def signature(self, settings: object) -> int:
        """Equal on two ranks only if they hold the same parameters, with the same settings."""
        shared = self._wrappers.parameters() if self._wrappers else []
        position = {id(param): index for index, param in enumerate(shared)}
        params = [(position.get(id(p)), tuple(p.shape), p.dtype) for p in self._params]
        return zlib.crc32(repr((params, settings)).encode())

    def exchange(self, topic: Topic, *values: float) -> list[tuple[float, ...]]:
        """For each value, what each rank has sent. Raises if any has left by an exception."""
        topics, *columns = self._send(topic, values)
        while Topic.BACKWARD in topics:  # once for each `backward` that another rank still makes
            self._average_all()
            if topic is Topic.BACKWARD:
                return []
            topics, *columns = self._send(topic, values)
        self._all_know_of_error = Topic.ERROR in topics or len(set(topics)) > 1
        if self._all_know_of_error and topic is not Topic.ERROR:
            raise self.error_elsewhere(topic) if Topic.ERROR in topics else _out_of_step()
        return columns[: len(values)]

    def agree(self, ending: Ending | None) -> Ending | None:
        """Clocks and callbacks differ between ranks. If the step ends on one, it ends on all."""
        if self.group is None:
            return ending
        (codes,) = self.exchange(Topic.ENDING, PRECEDENCE.index(ending.status) if ending else 0)
        status = PRECEDENCE[int(max(codes))]
        if status is Status.RUNNING or (ending and ending.status is status):
            return ending
        return Ending(status, "ended by a rule on another rank")

    def _send(self, topic: Topic, values: Sequence[float]) -> list[tuple[float, ...]]:
        rows = [[0.0] * (1 + _MESSAGE_VALUES) for _ in range(dist.get_world_size(self.group))]
        rows[dist.get_rank(self.group)][: 1 + len(values)] = topic, *values
        message = torch.tensor(rows, dtype=torch.float64, device=self._device)
        with self._communicating():
            dist.all_reduce(message, group=self.group)
        return list(zip(*message.tolist(), strict=True))

    @contextmanager
    def averaging_after_backward(self) -> Iterator[None]:
        """Average the gradients as each `backward` ends, so that a closure can clip their mean."""
        is_queued = False

        def queue(param: Tensor) -> None:
            nonlocal is_queued
            if not is_queued:
                is_queued = True
                torch.autograd.Variable._execution_engine.queue_callback(average)  # noqa: SLF001

        def average() -> None:
            nonlocal is_queued
            is_queued = False
            self.join(has_gradient=True)
            if self.group is not None:
                self.exchange(Topic.BACKWARD)

        with ExitStack() as hooks:
            for param in self._params if self._wrappers else ():
                if param.requires_grad and not (is_sharded(param) or nn.parameter.is_lazy(param)):
                    hooks.enter_context(param.register_post_accumulate_grad_hook(queue))
            yield

    def average_gradients(self) -> None:
        """Of all parameters that the ranks share, unless that was done when `backward` ended."""
        if self.group is not None and not self.has_averaged:
            self.exchange(Topic.BACKWARD)

    def _average_all(self) -> None:
        assert self._wrappers is not None
        ignored = set(map(id, self._wrappers.ignored()))
        own = [param for param in self._params if id(param) not in ignored and self._shares_plain]
        shared = {id(p): p for p in (*own, *self._wrappers.parameters()) if not is_sharded(p)}
        with self._communicating(), torch.no_grad():
            average_gradients((p for p in shared.values() if p.requires_grad), self.group)
        self._averaged, self.has_averaged = set(shared), True

    @staticmethod
    def error_elsewhere(topic: Topic) -> RuntimeError:
        is_in_closure = topic in (Topic.FIRST_CALL, Topic.TRIAL)
        source = "The closure" if is_in_closure else "A callback or other code in the step"
        return RuntimeError(f"{source} raised an exception on another rank.")

    def disband(self, message: str) -> ValueError:
        """Send nothing more in this step. All ranks call this together, and raise its result."""
        self._can_communicate = False
        return ValueError(message)

    def any_of(self, flags: list[bool]) -> list[bool]:
        counts = torch.tensor(flags, dtype=torch.int32, device=self._device)
        with self._communicating():
            dist.all_reduce(counts, group=self.group)
        return [count > 0 for count in counts.tolist()]

    def average(self, gradient: Tensor, params: Sequence[Tensor]) -> None:
        """In place. The vector holds the gradients of these parameters."""
        with self._communicating():
            dist.all_reduce(gradient, group=self.group)
        gradient /= dist.get_world_size(self.group)
        self._averaged = set(map(id, params))

    @contextmanager
    def _communicating(self) -> Iterator[None]:
        """After a collective that has failed, another would only wait again."""
        self._can_communicate = False
        yield
        self._can_communicate = True


def _out_of_step() -> RuntimeError:
    return RuntimeError(
        "The ranks have not made the same step. Give all of them the same weights, options and "
        "optimizer state, a closure that does not change the weights, and a search that uses no "
        "clock and no random numbers."
    )
