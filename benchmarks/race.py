"""L-BFGS on classical problems

    python benchmarks/race.py [PROBLEM ...] [--peers NAME ...] [--repeats 5] [--plot FILE]

Cells are milliseconds, with evaluations in brackets, until the gap to the optimum is 1e-9 of the
first (1e-5 in float32). The optimum is a closed form or SciPy's answer. The *lead* is the fastest
peer's time over that of `RiemannianLBFGS`.

torch's L-BFGS, with 10 and with 100 pairs, and SciPy's get a reparametrized problem. The solvers
take turns and keep their best time. A dash means that the peer gave up, raised, or was stopped
after 8 seconds or twice another peer's time. geoopt's line searches are the slowest by far, and run
only if `--peers` names them.

The treatment of long turns was tuned on other problems, but prompted by the small held-back ones
on spheres and Stiefel manifolds. In `pca_float32`, the peers' QR factor is stored column by column,
which makes the closure faster.
"""

import argparse
import math
import os
import statistics
from pathlib import Path

# Before NumPy loads: its threads would compete with torch's, which slows only the peers.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import torch  # noqa: E402
from harness.contestants import PEERS, ours  # noqa: E402
from harness.markdown import print_heading, print_row  # noqa: E402
from harness.track import PROBLEMS, Result, Track  # noqa: E402
from matplotlib import pyplot  # noqa: E402
from problems import large, small  # noqa: E402

OURS = "torch_riemls"
LIMIT = 8.0  # seconds for one run
FAR_BEHIND = 2.0  # times the fastest peer so far
DEFAULT_PEERS = [name for name in PEERS if not name.startswith("geoopt")]
GROUPS = {
    "Large, held back": large.HELD_BACK,
    "Large, guided the defaults": large.TUNED_ON,
    "Small, held back": small.HELD_BACK,
    "Small, guided the defaults": small.TUNED_ON,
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
    print_heading("problem", "lead", OURS, *peers)
    leads = {}
    for name in names:
        results = race(Track(name), peers, repeats)
        leads[name] = min(LIMIT, *(results[peer].seconds for peer in peers)) / results[OURS].seconds
        print_row(name, f"{leads[name]:.2f}", *map(cell, results.values()))
    mean = statistics.geometric_mean(leads.values()) if all(leads.values()) else 0.0
    print_row("**geometric mean**", f"{mean:.2f}")
    return leads


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", default=DEFAULT_PEERS, choices=PEERS)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"no such problem: {', '.join(unknown)}. Choose from {', '.join(PROBLEMS)}.")
    torch.set_num_threads(1)
    ours([("euclid", torch.ones(1))], lambda x: x.square().sum())  # loads what torch loads lazily

    print(f"# {__doc__}\nRepeats: {arguments.repeats}.")
    leads = {}
    for title, group in GROUPS.items():
        if names := [name for name in arguments.problems if name in group]:
            print(f"\n## {title}")
            leads |= print_table(names, arguments.peers, arguments.repeats)
    if arguments.plot:
        draw(leads, arguments.plot)


if __name__ == "__main__":
    main()
