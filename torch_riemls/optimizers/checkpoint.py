"""The saved form of an optimizer. docs/checkpoints.md describes it."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..descent.memory import Memory
from ..space.product import Space
from .migrations import MIGRATIONS

KEY = "riemls"
FORMAT_VERSION = 2


def save(
    method: str, search: str, params: Sequence[Tensor], memory: Memory | None, iteration: int
) -> dict[str, Any]:
    record = {
        "format_version": FORMAT_VERSION,
        "method": method,
        "search": search,
        "shapes": [list(param.shape) for param in params],
        "iteration": iteration,
        "memory": None,
    }
    position = {id(param): index for index, param in enumerate(params)}
    if memory and memory.is_current(position):
        state = memory.state()
        state["in_use"] = [position[id(param)] for param in memory.space.params]
        state["dtypes"] = memory.space.dtypes
        state["blocks"] = memory.space.describe()
        record["memory"] = state
    return record


def migrated(record: Any, method: str) -> dict[str, Any]:
    """The record in today's format."""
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
    return record


def check(record: Any, method: str, params: Sequence[Tensor], names: Sequence[str]) -> None:
    """Raise a `ValueError` unless this optimizer can load the record."""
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


def check_geometry(state: dict[str, Any], space: Space) -> None:
    def in_words(blocks: list[dict[str, Any]]) -> str:
        return ", ".join(
            f"{b['manifold']} ({'tuned' if b['tuned'] else 'adapted'})" for b in blocks
        )

    if state["blocks"] != space.describe():
        raise ValueError(
            f"This state_dict was saved for the manifolds {in_words(state['blocks'])}, not "
            f"{in_words(space.describe())}. Use the same manifolds, retraction and transport."
        )
