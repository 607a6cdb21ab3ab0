"""A pickled optimizer holds its constructor's arguments, its public attributes and its state."""

from typing import Any

# Releases up to 0.3 pickled each argument as a private attribute.
_OLD_ARGUMENTS = {
    "_basis": "basis",
    "_beta": "beta",
    "_compress": "compress_history",
    "_initial_operator": "initial_operator",
    "_longest_side": "max_side",
    "_max_size": "max_size",
    "_preconditioner": "preconditioner",
    "_retraction": "retraction",
    "_rule": "update",
    "_searches": "searches",
    "_stop": "stop",
    "_subproblem": "subproblem",
    "_transport": "transport",
}


class GroupHandle:
    """Lets a deep copy share a process group. A pickle, which cannot, holds `LOST`."""

    LOST = "lost in pickling"

    def __init__(self, group: Any = None) -> None:
        self.group = group

    def __deepcopy__(self, memo: Any) -> "GroupHandle":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return GroupHandle, (None if self.group is None else self.LOST,)


def attributes(pickled: dict[str, Any]) -> dict[str, Any]:
    """The optimizer's attributes, from what any release has pickled."""
    found = pickled | {"process_group": pickled["process_group"].group}
    if "_arguments" in found:
        return found
    arguments = {new: found.pop(old) for old, new in _OLD_ARGUMENTS.items() if old in found}
    arguments = {"compress_history": True, "max_side": 0} | arguments  # for those that lack them
    found["defaults"].setdefault("weight_decay", 0.0)  # 0.1 had none
    if "_restarts" in found:
        arguments["restart_every"], arguments["restart_overlap"] = found.pop("_restarts")
    if "_quasi_newton" in found:
        arguments |= vars(found.pop("_quasi_newton"))
        arguments["cautious"] = arguments.pop("theta") or False
    return found | {"_arguments": arguments}
