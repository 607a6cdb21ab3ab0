"""What the saved records of all optimizers have in common. docs/contributing.md describes them."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..space.blocks import manifold_of
from .migrations import MIGRATIONS, Record
from .packing import unpack

KEY = "riemls"
FORMAT_VERSION = 4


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
