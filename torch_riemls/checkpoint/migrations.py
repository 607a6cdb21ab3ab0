"""Turns a saved record of each older format into one of the next. None changes its argument."""

import sys
from collections.abc import Callable
from typing import Any

Record = dict[str, Any]


def _from_format_1(record: Record) -> Record:
    memory = record["memory"]
    if memory is not None:
        memory = memory | {
            "progress": _nested_progress(memory["progress"]),
            "is_stochastic": False,
            "previous": None,
            "projection": {},
        }
        if record["method"] == "RiemannianLBFGS":
            memory["direction"] = _with_initial_operator(memory["direction"])
    # Evaluations were not counted, but each iteration had at least one.
    counts = {"n_iter": record["iteration"], "func_evals": record["iteration"]}
    return record | {"format_version": 2, "counts": counts, "memory": memory}


def _nested_progress(old: Record) -> Record:
    return {
        "loss": old["loss"],
        "grad_norm": old["grad_norm"],
        "has_converged": old["settled"],
        "stall": {
            "best_loss": old["best_loss"],
            "best_grad_norm": old["best_grad_norm"],
            "iterations": old["iterations"],
            "idle_evaluations": old["idle"],
            "has_restarted": old["restarted"],
        },
        "zero": {
            "loss": old["landing_loss"],
            "grad_norm": old["landing_grad_norm"],
            "peak_loss": old["peak_loss"],
        },
        "drift": {},
        "searches": {
            "deep_cuts": old["deep_cuts"],
            "sensitivity": old["leverage"],
            "next_trial": old["next_trial"],
        },
    }


def _with_initial_operator(old: Record) -> Record:
    initial = {"gamma": old["gamma"], "pairs_seen": old["seen"], "blocks": old["balance"]}
    kept = {key: old[key] for key in ("s", "y", "diagonal", "next")}
    return kept | {"r_inverse": old["inverse"], "initial": initial, "has_turned": False}


def _from_format_2(record: Record) -> Record:
    memory = record["memory"]
    if memory is not None:
        direction = memory["direction"]
        if "initial" in direction:
            direction = _with_selection(direction) | {"length": None}
        memory = memory | {"direction": direction}
    return record | {"format_version": 3, "memory": memory}


def _with_selection(direction: Record) -> Record:
    """Fitted block scales are the candidate in use. A period of good scores keeps them so."""
    old, selection = direction["initial"], None
    blocks = old["blocks"]
    if blocks and blocks["norm"] is not None:
        fit = {"scales": blocks["scales"], "columns": blocks["columns"]}
        selection = {
            "in_use": "blocks",
            "cosines": [],
            "is_diagonal": False,
            "norm": blocks["norm"],
            "candidates": {"blocks": {"fit": fit, "scores": [2.0] * 7}},
        }
    initial = {"gamma": old["gamma"], "pairs_seen": old["pairs_seen"], "selection": selection}
    return direction | {"initial": initial}


def _from_format_3(record: Record) -> Record:
    """It did not say along which axes a weight was constrained. Format 2 lacked a little more."""
    record = {"first_trainable": None} | record | {"format_version": 4, "axes": None}
    if memory := record.get("memory"):
        direction = {key.replace("stiffness", "scale"): v for key, v in memory["direction"].items()}
        direction = _with_one_candidate(direction)
        record["memory"] = {"is_lifted": False} | _with_phase(memory) | {"direction": direction}
    return record


def _with_phase(memory: Record) -> Record:
    """The outer loop's records were among the others."""
    progress = dict(memory["progress"])
    round_, rescaling = progress.pop("round", {}), progress.pop("rescaling", None)
    if rescaling:
        rescaling = {k.replace("promise", "predicted_decrease"): v for k, v in rescaling.items()}
    phase = {
        "burn_in": memory.get("burn_in"),
        "rescaling": rescaling,
        "round_loss": round_.get("loss", float("inf")),
        "round_start": round_.get("start"),
    }
    searches = progress.pop("searches")
    return memory | {"progress": progress | searches, "phase": phase}


def _with_one_candidate(direction: Record) -> Record:
    """Only the initial operator in use is kept. A full matrix no longer keeps its first pairs."""
    direction = {key: value for key, value in direction.items() if key not in ("early", "shares")}
    if "initial" not in direction:
        return direction
    selection = old = direction["initial"]["selection"]
    if old:
        standing = old["candidates"].get(old["in_use"], {})
        selection = {key: old[key] for key in ("in_use", "cosines", "is_diagonal")} | {
            "fit": standing.get("fit"),
            "next_trial": {old["in_use"]: 0},
            "products": standing.get("unread", []),
            "scores": standing.get("scores", []),
            "rival": 1.0,
            "divisor": old["norm"],
        }
    return direction | {
        "initial": direction["initial"] | {"selection": selection},
        "length": direction["length"] or sys.maxsize,  # before format 3 it was the capacity
    }


MIGRATIONS: dict[int, Callable[[Record], Record]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
}
