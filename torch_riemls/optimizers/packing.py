"""A nested record as one string and a flat run of tensors.

`torch.distributed.checkpoint` loads only into the keys that a fresh optimizer has too, and some of
its functions take nested containers apart. A record in this form survives all of them.
"""

import json
from collections.abc import Sequence
from typing import Any

from torch import Tensor


def pack(record: Any) -> tuple[Any, ...]:
    """The record as JSON, and then its tensors, flattened since 0-dimensional ones get lost."""
    tensors: list[Tensor] = []

    def encoded(value: Any) -> Any:
        if isinstance(value, Tensor):
            tensors.append(value.flatten())
            return {"tensor": len(tensors) - 1, "shape": list(value.shape)}
        if isinstance(value, dict):  # as pairs, since JSON's keys are only strings
            return {"dict": [encoded(list(pair)) for pair in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": encoded(list(value))}
        return list(map(encoded, value)) if isinstance(value, list) else value

    text = json.dumps(encoded(record), default=lambda number: number.item())  # NumPy's numbers
    return text, *tensors


def unpack(packed: Sequence[Any]) -> Any:
    text, *tensors = packed

    def decoded(value: dict[str, Any]) -> Any:
        if "tensor" in value:
            return tensors[value["tensor"]].view(value["shape"])
        return dict(value["dict"]) if "dict" in value else tuple(value["tuple"])

    return json.loads(text, object_hook=decoded)
