"""The trust region

    python benchmarks/second_order.py [PROBLEM ...] [--repeats 2] [--limit 8]

Cells are milliseconds until the gap to the optimum is 1e-9 of the first (1e-5 in float32), in the
best of the runs. A solver has missed if it gives up or passes the limit. The *lead* is the time of
pymanopt's `TrustRegions` over that of `RiemannianTrustRegion`. Both get exact Hessian products from
autograd. "With differences" is ours with a closure that calls `backward`.
"""

import argparse
import math
import os
import statistics
from functools import partial

# Before NumPy loads: its threads would compete with torch's, which slows only the peer.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import geoopt  # noqa: E402
import torch  # noqa: E402
from harness.contestants import ENDLESS, KINDS, PEERS, Blocks, Loss, ours  # noqa: E402
from harness.markdown import print_heading, print_row  # noqa: E402
from harness.track import Track  # noqa: E402
from problems.small import HELD_BACK, TUNED_ON  # noqa: E402

from torch_riemls import RiemannianTrustRegion  # noqa: E402

PROBLEMS = TUNED_ON | HELD_BACK


def trust_region(blocks: Blocks, loss: Loss) -> None:
    params = [geoopt.ManifoldParameter(x.clone(), manifold=KINDS[k].in_geoopt()) for k, x in blocks]
    RiemannianTrustRegion(params, max_iter=ENDLESS).step(lambda: loss(*params))


SOLVERS = {
    "trust region": trust_region,
    "pymanopt TR": PEERS["pymanopt TR"],
    "with differences": partial(ours, method=RiemannianTrustRegion),
    "RiemannianLBFGS": ours,
}


def best_times(track: Track, repeats: int, limit: float) -> dict[str, float]:
    """The solvers take turns. One that has missed the target runs only once."""
    best = {name: track.run(solver, limit).seconds for name, solver in SOLVERS.items()}
    for name, solver in [*SOLVERS.items()] * (repeats - 1):
        if best[name] < math.inf:
            best[name] = min(best[name], track.run(solver, limit).seconds)
    return best


def print_table(names: list[str], repeats: int, limit: float) -> None:
    print_heading("problem", "lead", *SOLVERS)
    leads = []
    for name in names:
        if all(kind == "euclid" for kind, _ in PROBLEMS[name]().blocks):
            continue
        best = best_times(Track(name), repeats, limit)
        lead = best["pymanopt TR"] / best["trust region"]
        leads += [lead] if best["pymanopt TR"] < math.inf else []
        cells = ["missed" if t == math.inf else f"{t * 1e3:.0f}" for t in best.values()]
        shown = f"{lead:.2f}" if lead < math.inf else ""
        print_row(name, shown, *cells)
    if leads:
        mean = statistics.geometric_mean(leads) if all(leads) else 0.0
        print_row("**geometric mean, where pymanopt arrives**", f"{mean:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--limit", type=float, default=8, help="seconds for one run")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"no such problem: {', '.join(unknown)}. Choose from {', '.join(PROBLEMS)}.")
    torch.set_num_threads(1)
    trust_region([("euclid", torch.ones(1))], lambda x: x.square().sum())  # torch loads lazily
    print(f"# {__doc__}\nRepeats: {arguments.repeats}. Limit: {arguments.limit:g} seconds.")
    for title, group in (("Held back", HELD_BACK), ("Guided the defaults", TUNED_ON)):
        if names := [name for name in arguments.problems or PROBLEMS if name in group]:
            print(f"\n## {title}")
            print_table(names, arguments.repeats, arguments.limit)


if __name__ == "__main__":
    main()
