"""A nested record as one string and a flat run of tensors.

`torch.distributed.checkpoint` loads only into the keys that a fresh optimizer has too, and some of
its functions take nested containers apart. A record in this form survives all of them.
"""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor


def pack(record: Any) -> tuple[Any, ...]:
    """The record as JSON, and then its tensors, flattened since 0-dimensional ones get lost."""
    tensors: list[Tensor] = []

    def encoded(value: Any, key: Any = None) -> Any:
        if isinstance(value, Tensor):
            tensors.append(value.flatten())
            return {"tensor": len(tensors) - 1, "shape": list(value.shape)}
        if isinstance(value, dict):  # as pairs, since JSON's keys are only strings
            return {"dict": [[encoded(k, key), encoded(v, k)] for k, v in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": encoded(list(value), key)}
        if isinstance(value, list):
            return [encoded(each, key) for each in value]
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, str | int | float | None):
            return value
        raise ValueError(
            f"The entry {key!r} of the search's line.memory holds a {type(value).__name__}, which "
            "cannot be saved. Keep only numbers, strings, tensors, and lists, tuples and dicts."
        )

    return json.dumps(encoded(record)), *tensors


def unpack(packed: Sequence[Any]) -> Any:
    text, *tensors = packed

    def decoded(value: dict[str, Any]) -> Any:
        if "tensor" in value:
            return tensors[value["tensor"]].view(value["shape"])
        return dict(value["dict"]) if "dict" in value else tuple(value["tuple"])

    return json.loads(text, object_hook=decoded)


def map_tensors(function: Callable[[Tensor], Tensor], record: Any) -> Any:
    """A copy of nested containers, with the function applied to each tensor."""
    if isinstance(record, Tensor):
        return function(record)
    if isinstance(record, dict):
        return {key: map_tensors(function, value) for key, value in record.items()}
    if type(record) in (list, tuple):
        return type(record)(map_tensors(function, value) for value in record)
    return record
