"""Time and evaluations to the same accuracy: `RiemannianLBFGS`, with its defaults, and its peers.

python benchmarks/race.py [PROBLEM ...] [--peers NAME ...] [--threads 1] [--repeats 5] [--plot FILE]

The problems that guided the defaults and those held back get a table each, as do large ones.
"""

import argparse
import math
import os
import statistics
import time
from pathlib import Path

# Before NumPy loads: its threads would compete with torch's, which slows only the peers.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import torch  # noqa: E402
from harness.contestants import PEERS, ours  # noqa: E402
from harness.track import PROBLEMS, Result, Track  # noqa: E402
from matplotlib import pyplot  # noqa: E402
from problems import large, small  # noqa: E402

OURS = "torch_riemls"
LIMIT = 8.0  # seconds for one run
FAR_BEHIND = 2.0  # times the fastest peer so far
# geoopt's line searches are the slowest by far.
DEFAULT_PEERS = [name for name in PEERS if not name.startswith("geoopt")]
GROUPS = {
    "Tuned on": small.TUNED_ON,
    "Held back": small.HELD_BACK,
    "Large, tuned on": large.TUNED_ON,
    "Large, held back": large.HELD_BACK,
}


def race(track: Track, peers: list[str], repeats: int) -> dict[str, Result]:
    """The solvers take turns, and each keeps its best time. A peer far behind is stopped."""
    solvers = {OURS: ours} | {name: PEERS[name] for name in peers}
    best: dict[str, Result] = {}
    for _ in range(repeats):
        for name, solver in solvers.items():
            fastest = min((best[peer].seconds for peer in peers if peer in best), default=LIMIT)
            limit = LIMIT if name == OURS else min(LIMIT, FAR_BEHIND * fastest)
            if name not in best or best[name].seconds < limit:
                result = track.run(solver, limit)
                best[name] = min(best.get(name, result), result)
    return best


def cell(result: Result) -> str:
    if result.seconds == math.inf:
        return "–"
    return f"{result.seconds * 1e3:.0f} ({result.evaluations})"


def draw(leads: dict[str, float], path: Path) -> None:
    """Each problem's name says whether it is large, and its bar whether it was held back."""
    names = sorted(leads, key=leads.get)
    figure, ax = pyplot.subplots(figsize=(7, 0.25 * len(names) + 1.2), layout="constrained")
    held_back = small.HELD_BACK | large.HELD_BACK
    for label, is_held_back, style in (
        ("guided the defaults", False, {"color": "tab:blue"}),
        ("held back", True, {"color": "tab:orange", "hatch": "//"}),
    ):
        rows = {row: leads[n] for row, n in enumerate(names) if (n in held_back) == is_held_back}
        bars = ax.barh(list(rows), [v - 1 for v in rows.values()], left=1, label=label, **style)
        ax.bar_label(bars, [f"{lead:.1f}×" for lead in rows.values()], padding=3)
    is_large = (large.TUNED_ON | large.HELD_BACK).__contains__
    ax.set_yticks(range(len(names)), [name + " (large)" * is_large(name) for name in names])
    ax.legend(loc="lower right")
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlim=(min(1, *leads.values()) / 2, max(1, *leads.values()) * 2))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set_xlabel("speed of RiemannianLBFGS over the fastest peer's (1 is a tie)")
    ax.margins(y=0.01)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)


def print_table(names: list[str], peers: list[str], repeats: int) -> dict[str, float]:
    """Race on each of the problems, and return the leads."""
    columns = ["problem", "lead", "outside closure", OURS, *peers]
    print("| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")
    leads = {}
    for name in names:
        track = Track(
            name, time.process_time if torch.get_num_threads() == 1 else time.perf_counter
        )
        results = race(track, peers, repeats)
        leads[name] = min(LIMIT, *(results[peer].seconds for peer in peers)) / results[OURS].seconds
        split = min(track.run(ours, LIMIT, split=True) for _ in range(min(repeats, 3)))
        row = [name, f"{leads[name]:.2f}", f"{1 - split.in_closure / split.seconds:.0%}"]
        print("| " + " | ".join([*row, *map(cell, results.values())]) + " |", flush=True)
    mean = statistics.geometric_mean(leads.values()) if all(leads.values()) else 0.0
    print(
        f"\nLead over the fastest peer: geometric mean {mean:.2f}, least {min(leads.values()):.2f}"
    )
    return leads


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", default=DEFAULT_PEERS, choices=PEERS)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"no such problem: {', '.join(unknown)}. Choose from {', '.join(PROBLEMS)}.")
    torch.set_num_threads(arguments.threads)
    ours([("euclid", torch.ones(1))], lambda x: x.square().sum())  # loads what torch loads lazily

    leads = {}
    for title, group in GROUPS.items():
        if names := [name for name in arguments.problems if name in group]:
            print(f"\n{title}: milliseconds (evaluations)\n")
            leads |= print_table(names, arguments.peers, arguments.repeats)
    if arguments.plot:
        draw(leads, arguments.plot)


if __name__ == "__main__":
    main()
