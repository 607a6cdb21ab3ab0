"""Our training optimizers' held-out losses, as multiples of those of the tuned peers."""

import statistics
from functools import cache, partial

from problems import tasks, wide_tasks

from torch_riemls import LineSearchAdam, RiemannianSOAP

from .markdown import print_heading, print_row
from .training_peers import PEERS, train, tuned_peers

HELD_BACK = {*tasks.HELD_BACK, *wide_tasks.HELD_BACK}
METHODS = LineSearchAdam, RiemannianSOAP
TIMED_STEPS, TIMED_ROUNDS = 50, 3
SUMMARIES = {"geometric mean": statistics.geometric_mean, "median": statistics.median, "worst": max}


def with_defaults(method):
    return lambda model: method(model.parameters())


@cache
def our_loss(task, method, seeds, **options):
    runs = [train(task, with_defaults(method), seed, **options) for seed in range(seeds)]
    return statistics.fmean(run.loss for run in runs)


def best(peers, kind=""):
    """The name of the best peer of this kind."""
    return min((name for name in peers if kind in name), key=lambda name: peers[name]["loss"])


def loss_of(peer, seeds):
    """At its best rate: on the first seed, or the mean of two."""
    return peer["curve"][str(peer["rate"])] if seeds == 1 else peer["loss"]


def at_equal_steps(task, seeds, length=(), **options):
    """`length` is the name and the function of another length than the task's own."""
    peers = tuned_peers(task, *length)
    options |= {"steps": length[1]} if length else {}
    adam, soap = (our_loss(task, method, seeds, **options) for method in METHODS)
    best_adam, best_peer = (loss_of(peers[best(peers, kind)], seeds) for kind in ("Adam", ""))
    return {
        "`LineSearchAdam` / best Adam": adam / best_adam,
        "`RiemannianSOAP` / best Adam": soap / best_adam,
        "`RiemannianSOAP` / best peer": soap / best_peer,
    }


def at_equal_time(task, seeds):
    """Ours makes as many steps as fit in the time that the best Adam takes for all of its own."""
    peers, row = tuned_peers(task), {}
    name = best(peers, "Adam")
    optimizers = partial(PEERS[name], rate=peers[name]["rate"]), *map(with_defaults, METHODS)
    # Short runs in turns, so that a slow spell of the machine falls on all.
    rounds = [
        [train(task, each, 0, lambda _: TIMED_STEPS).seconds for each in optimizers]
        for _ in range(TIMED_ROUNDS)
    ]
    for index, method in enumerate(METHODS, 1):
        share = statistics.median(seconds[0] / seconds[index] for seconds in rounds)
        loss = our_loss(task, method, seeds, steps=lambda budget, share=share: share * budget)
        row[f"`{method.__name__}`: steps"] = share
        row[f"`{method.__name__}`: loss"] = loss / loss_of(peers[name], seeds)
    return row


def print_table(title, make_row, chosen_tasks, seeds):
    print(f"\n## {title}")
    rows = {}
    for task in chosen_tasks:
        rows[task] = make_row(task, seeds)
        if len(rows) == 1:
            print_heading("task", *rows[task])
        _print_ratios(task.__name__ + " (held back)" * (task in HELD_BACK), rows[task].values())
    for label, is_held_back in ("guided the defaults", False), ("held back", True):
        group = [row.values() for task, row in rows.items() if (task in HELD_BACK) == is_held_back]
        if len(group) > 1 and make_row is not at_equal_time:
            for name, summary in SUMMARIES.items():
                _print_ratios(f"**{label}: {name}**", map(summary, zip(*group, strict=True)))


def _print_ratios(label, ratios):
    print_row(label, *(f"{ratio:.2f}" for ratio in ratios))
