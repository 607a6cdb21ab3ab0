"""The saved form of an optimizer. docs/checkpoints.md describes it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..solve.memory import Memory
from ..space.blocks import manifold_of
from ..space.product import Space
from .migrations import MIGRATIONS, Record
from .packing import pack, unpack

KEY = "riemls"
FORMAT_VERSION = 4


def describe(memory: Memory | None, params: Sequence[Tensor]) -> Record | None:
    """The memory with what its vectors mean, or `None` if the next step would drop it anyway."""
    position = {id(param): index for index, param in enumerate(params)}
    if not (memory and memory.is_current(position)):
        return None
    return memory.state() | {
        "in_use": [position[id(param)] for param in memory.space.params],
        "dtypes": memory.space.dtypes,
        "blocks": memory.space.describe(),
    }


def as_state(record: Record, params: Sequence[Tensor]) -> dict[Tensor, dict[str, Any]]:
    """The record in the form of `optimizer.state`, as `torch.distributed.checkpoint` needs it.

    That wants an entry with a tensor for each parameter, all on one device, and drops the entries
    of frozen ones. A new optimizer asks it for the entry of its first trainable parameter. So the
    record is also where that was when the run began, as it is again when a program is restarted.
    """
    device = "cpu" if record["memory"] else None
    state: dict[Tensor, dict[str, Any]] = {
        param: {"format_version": torch.full((1,), FORMAT_VERSION, device=device or param.device)}
        for param in params
    }
    if params:
        state[params[0]] |= record["counts"]
        packed = pack(record)
        for position in {first_trainable(params), record["first_trainable"]} - {None}:
            state[params[position]][KEY] = packed
    return state


def first_trainable(params: Sequence[Tensor]) -> int:
    return next((index for index, param in enumerate(params) if param.requires_grad), 0)


def find_record(state: dict[Any, Any]) -> Any:
    """In `state_dict()["state"]` of any format."""
    if KEY in state:
        return state[KEY]
    entries = [entry for entry in state.values() if isinstance(entry, dict) and KEY in entry]
    # `torch.distributed.checkpoint` adds what it loads under the key "0", after the fresh entry 0.
    if not entries:
        return None
    version = int(entries[0]["format_version"])  # a later format may be packed in another way
    return unpack(entries[-1][KEY]) if version <= FORMAT_VERSION else {"format_version": version}


def checked(record: Any, method: str, params: Sequence[Tensor], names: Sequence[str]) -> Record:
    """The record in today's format. Raises a `ValueError` unless this optimizer can load it."""
    if not isinstance(record, dict) or "format_version" not in record:
        raise ValueError(
            f"This state_dict was saved by another optimizer, not by {method}: it has no "
            "torch_riemls format version. Load the model's weights only."
        )
    while record["format_version"] in MIGRATIONS:
        record = MIGRATIONS[record["format_version"]](record)
    if record["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"This state_dict has format version {record['format_version']}, and this release "
            f"reads versions up to {FORMAT_VERSION}. Upgrade torch_riemls."
        )
    if record["method"] != method:
        raise ValueError(
            f"This state_dict was saved by another optimizer, {record['method']}, not by "
            f"{method}. Build the same optimizer, or load the model's weights only."
        )
    for saved, param, name in zip(record["shapes"], params, names, strict=True):
        if list(saved) != list(param.shape):
            raise ValueError(
                f"{name} has the shape {tuple(param.shape)}, but {tuple(saved)} in this "
                "state_dict. Load it into an optimizer over the same model."
            )
    for then, param, name in zip(record["axes"] or (), params, names, strict=False):
        if then and (now := constrained_axes(param)) and now != then:
            raise ValueError(
                f"{name} is constrained along the axes {now}, but this state_dict was saved for "
                f"the axes {then}. Call constrain with the same dim and stacked."
            )
    return record


def constrained_axes(param: Tensor) -> list[int]:
    """Those that make up one point of the parameter's manifold."""
    manifold, folded = manifold_of(param)
    if manifold is None:
        return []
    axes = list(range(param.ndim))
    if folded:
        if folded.dim is None:
            return axes
        vector = [axes[axis] for axis in folded.vector_axes]
        if manifold.ndim == 1:
            return vector
        axes = [axis for axis in axes if axis not in vector] + vector
    return axes[len(axes) - manifold.ndim :]


def check_manifolds(saved: Record, space: Space) -> None:
    """Parameter by parameter, since a learnt curvature can change how they form blocks."""

    def in_words(blocks: list[Record]) -> list[str]:
        path = {True: "tuned", False: "adapted"}
        words = {i: f"{b['manifold']} ({path[b['tuned']]})" for b in blocks for i in b["members"]}
        return [words[index] for index in sorted(words)]

    for name, then, now in zip(
        space.names, in_words(saved["blocks"]), in_words(space.describe()), strict=True
    ):
        if then != now:
            raise ValueError(
                f"{name} is on {now}, but this state_dict was saved for {then}. Use the same "
                "manifolds, retraction and transport."
            )


def fits(saved: Record, space: Space) -> bool:
    """Whether the saved vectors mean the same in this space."""
    return (saved["dtypes"], saved["blocks"]) == (space.dtypes, space.describe())
