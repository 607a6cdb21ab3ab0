"""One iteration, in two passes over the tensors: measure the gradient, and then move.

Between them lies the one read by the host, so that a bad gradient changes nothing.
"""

import math
from collections.abc import Callable, Hashable, MutableMapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import sharding
from ..constraints import restore_after_sharding
from ..space.parameters import Fingerprint
from . import state as states
from .holders import Gathered, Holder, Rows, Shard, Stack, State, sums
from .kinds import Kind, kinds_of, valid_points
from .moments import is_in_range
from .pace import GradientScale, Schedule
from .update import Hyperparameters, Update

# Tensors up to this size are stacked, into stacks that still fit a processor's cache.
_SMALL, _LARGEST_STACK = 2**14, 2**19


@dataclass
class Weights:
    """The optimizer's parameters and their options, as they stand for one step."""

    params: list[Tensor]
    name_of: Callable[[int], str]
    options: list[Hyperparameters]


class Survey(NamedTuple):
    """What the first pass has found."""

    updates: list[Update]
    loss: float
    grad_norm: float
    mean_rate: float


class Engine:
    """Holds all that training has learnt, but for the parameters' own states.

    Args:
        options: The optimizer's `retraction` and `transport`.
        longest_side: The longest side of a matrix that is rotated; 0 for Adam.
    """

    def __init__(
        self, state: MutableMapping[Tensor, State], options: tuple[str, str], longest_side: int
    ) -> None:
        self.state, self.options, self.longest_side = state, options, longest_side
        self.scale, self.schedule = GradientScale(), Schedule()
        self._fingerprint: Fingerprint | None = None
        self._kinds: dict[int, Kind] = {}
        self._kept: dict[Hashable, Holder] = {}
        self._valid_versions: dict[int, int] = {}
        self._must_check_all = False

    def survey(self, weights: Weights, moving: list[int], loss: Tensor | float) -> Survey:
        """The first pass, over the parameters at these positions. It refuses an invalid point."""
        self._identify(weights.params)
        updates = [
            Update(holder, self._kinds[holder.positions[0]], weights.options[holder.positions[0]])
            for holder in self._holders(weights, moving)
        ]
        if not updates:
            return Survey([], float(loss), 0.0, 0.0)
        curved = [update for update in updates if update.kind.move.adapter is not None]
        for update in curved:
            if self._must_check_all or self._is_unchecked(update.holder):
                self._check(update, weights.name_of)
        self._must_check_all = False
        dense = [update for update in curved if not isinstance(update.holder, Rows)]
        (loss, rate, squares), changes = self._read(updates, dense, loss)
        if changed := [update for update, change in zip(dense, changes, strict=True) if change]:
            for update in changed:
                self._check(update, weights.name_of)
            (loss, rate, squares), _ = self._read(updates, [], loss)
        return Survey(updates, loss, self._norm(updates, squares), rate)

    def _read(
        self, updates: list[Update], watched: list[Update], loss: Tensor | float
    ) -> tuple[list[float], list[float]]:
        """The loss, the mean rate and the squared gradient norm; and who was changed by others."""
        squares, changes, rates = [], [], []
        ids = set(map(id, watched))
        for update in updates:
            squares.append(update.squared_norm())
            if id(update) in ids:
                changes.append((sums(update.x).real != update.holder.entry("checksum")).any())
            rates.append(update.rates())
            update.release()
        total = torch.stack(squares).sum()
        numbers = [torch.cat(rates).mean(), total, *changes]
        if isinstance(loss, Tensor):
            *values, loss = torch.stack([*numbers, loss.to(total.device)]).tolist()
        else:
            values = torch.stack(numbers).tolist()
        return [float(loss), *values[:2]], values[2:]

    def _norm(self, updates: list[Update], squares: float) -> float:
        """Squares leave the dtype's range long before the gradient does. Then it is read again."""
        dtype = min((update.holder.dtype for update in updates), key=lambda d: torch.finfo(d).max)
        if is_in_range(abs(squares), dtype) or math.isnan(squares):
            return math.sqrt(abs(squares))
        factor = 2.0 ** (math.frexp(torch.finfo(dtype).max)[1] // 2 * (1 if squares < 1 else -1))
        again = []
        for update in updates:
            again.append(update.squared_norm(factor))
            update.release()
        norm = math.sqrt(abs(torch.stack(again).sum().item())) / factor
        return 0.0 if norm < torch.finfo(dtype).tiny else norm  # its inverse must be in range

    def accept(self, survey: Survey) -> None:
        """Before the second pass: take the gradient's norm into the unit of the moments."""
        if self.scale.is_outdated_by(survey.grad_norm):
            self.scale = GradientScale()
            for update in survey.updates:
                update.restart()
        if (factor := self.scale.add(survey.grad_norm)) != 1:
            for state in self.state.values():
                states.change_unit(state, factor)
        size = sum(update.holder.size * len(update.holder.params) for update in survey.updates)
        for update in survey.updates:
            update.unit, update.epsilon = self.scale.unit, self.scale.epsilon(max(size, 1))

    def fresh_states(self, params: list[Tensor]) -> list[State]:
        restore_after_sharding(params)
        pairs = zip(params, kinds_of(params, *self.options), strict=True)
        return [states.fresh(param, kind, self.longest_side) for param, kind in pairs]

    def _identify(self, params: list[Tensor]) -> None:
        """Find the parameters' kinds, unless they and their manifolds are what they were."""
        trained = [i for i, p in enumerate(params) if p.requires_grad or p.grad is not None]
        trained = [i for i in trained if not torch.nn.parameter.is_lazy(params[i])]
        chosen = [params[index] for index in trained]
        if self._fingerprint and self._fingerprint.matches(chosen) and trained == list(self._kinds):
            return
        restore_after_sharding(chosen)
        self._kinds = dict(zip(trained, kinds_of(chosen, *self.options), strict=True))
        self._kept, self._must_check_all = {}, True
        for param in chosen:
            if "step" in self.state.get(param, ()):
                states.follow(self.state[param], param)
        self._fingerprint = Fingerprint(chosen)

    def _holders(self, weights: Weights, moving: list[int]) -> list[Holder]:
        plans: list[tuple[type[Holder], list[int]]] = []
        alike: dict[Hashable, list[int]] = {}
        for index in moving:
            param, kind = weights.params[index], self._kinds[index]
            state = self.state[param]
            if "step" not in state:
                state |= states.fresh(param, kind, self.longest_side)
            if holder_type := _holder_of_its_own(param, kind, state):
                plans.append((holder_type, [index]))
            elif param.numel():
                alike.setdefault((kind, weights.options[index], state["step"]), []).append(index)
        for positions in alike.values():
            count = _LARGEST_STACK // weights.params[positions[0]].numel()
            parts = (positions[at : at + count] for at in range(0, len(positions), count))
            plans += [(Stack if len(part) > 1 else Holder, part) for part in parts]
        known, self._kept = self._kept, {}
        holders = (self._holder(*plan, weights.params, known) for plan in plans)
        return [holder for holder in holders if holder.size]

    def _holder(
        self,
        holder_type: type[Holder],
        positions: list[int],
        params: list[Tensor],
        known: dict[Hashable, Holder],
    ) -> Holder:
        """One that holds only views of the state serves from step to step."""
        members = [params[index] for index in positions]
        held = [self.state[param] for param in members]
        if holder_type not in (Holder, Stack):
            return holder_type(members, held, positions)
        key = (*positions, *map(id, held))
        self._kept[key] = known.get(key) or holder_type(members, held, positions)
        return self._kept[key]

    def _is_unchecked(self, holder: Holder) -> bool:
        """A checksum of a whole table would cost more than its step, so its version must do."""
        version = holder.params[0]._version  # noqa: SLF001
        return isinstance(holder, Rows) and version != self._valid_versions.get(holder.positions[0])

    def _check(self, update: Update, name_of: Callable[[int], str]) -> None:
        holder = update.holder
        if isinstance(holder, Rows):
            holder = Holder(holder.params, holder.states, holder.positions)
        x, own_names = holder.weights(), list(map(name_of, holder.positions))
        valid = valid_points(update.kind, x, holder.params, own_names, *self.options)
        if valid is not x:
            holder.write(valid)
        holder.entry("checksum").copy_(sums(valid).real)
        update.forget_weights()

    def finish(self, survey: Survey) -> None:
        """After the second pass."""
        self.schedule.advance()
        for holder in (update.holder for update in survey.updates):
            if isinstance(holder, Rows):
                self._valid_versions[holder.positions[0]] = holder.params[0]._version  # noqa: SLF001


def _holder_of_its_own(param: Tensor, kind: Kind, state: State) -> type[Holder] | None:
    """`None` for a parameter that can be stacked."""
    if sharding.is_sharded(param):
        return Shard if kind.move.adapter is None and "is_rotated" not in state else Gathered
    gradient = param.grad
    assert gradient is not None
    if gradient.is_sparse:
        is_by_rows = gradient.sparse_dim() == 1 and kind.has_free_rows
        return Rows if is_by_rows and not state.get("is_rotated") else Holder
    return Holder if param.numel() > _SMALL else None
