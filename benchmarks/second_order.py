"""Time to the same accuracy on manifolds: `RiemannianTrustRegion` and pymanopt's trust regions.

python benchmarks/second_order.py [PROBLEM ...] [--repeats 2] [--limit 12]

Both get exact Hessian products from autograd. The times are the process's, on one thread.
With no problem named, it first measures the peak memory.
"""

import argparse
import math
import os
import resource
import statistics
import sys
import time
from functools import partial
from unittest import mock

# Before NumPy loads: its threads would compete with torch's, which slows only the peer.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import geoopt  # noqa: E402
import torch  # noqa: E402
from harness.contestants import ENDLESS, KINDS, PEERS, Blocks, Loss, ours  # noqa: E402
from harness.fresh_process import in_fresh_process  # noqa: E402
from harness.track import Track  # noqa: E402
from problems.small import HELD_BACK, TUNED_ON  # noqa: E402

from torch_riemls import RiemannianTrustRegion  # noqa: E402

PROBLEMS = TUNED_ON | HELD_BACK
LARGE = 10_000_000  # entries, for the memory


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
    with mock.patch("time.perf_counter", time.process_time):
        best = {name: track.run(solver, limit).seconds for name, solver in SOLVERS.items()}
        for name, solver in [*SOLVERS.items()] * (repeats - 1):
            if best[name] < math.inf:
                best[name] = min(best[name], track.run(solver, limit).seconds)
    return best


def print_table(names: list[str], repeats: int, limit: float) -> None:
    columns, leads = ["problem", "lead", *SOLVERS], []
    print("| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")
    for name in names:
        if all(kind == "euclid" for kind, _ in PROBLEMS[name]().blocks):
            continue
        best = best_times(Track(name), repeats, limit)
        lead = best["pymanopt TR"] / best["trust region"]
        leads += [lead] if best["pymanopt TR"] < math.inf else []
        cells = ["missed" if t == math.inf else f"{t * 1e3:.0f}" for t in best.values()]
        shown = f"{lead:.2f}" if lead < math.inf else ""
        print("| " + " | ".join([name, shown, *cells]) + " |", flush=True)
    if leads:
        mean = statistics.geometric_mean(leads) if all(leads) else 0.0
        print(f"\nLead where pymanopt arrives: geometric mean {mean:.2f}, least {min(leads):.2f}")


def peak_copies(by_differences: bool) -> float:
    """How far a run raises a fresh process's peak memory beyond one backward pass, in copies."""
    torch.set_num_threads(1)
    trust_region([("euclid", torch.ones(1))], lambda x: x.square().sum())
    x, weights = torch.linspace(-1, 2, LARGE).requires_grad_(), torch.logspace(0, 1, LARGE)

    def loss() -> torch.Tensor:
        return weights @ x.cosh()

    def closure() -> torch.Tensor:
        (value := loss()).backward()
        return value

    closure()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    RiemannianTrustRegion([x], max_iter=3).step(closure if by_differences else loss)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return grown * (1 if sys.platform == "darwin" else 1024) / x.nbytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--limit", type=float, default=12, help="seconds for one run")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"no such problem: {', '.join(unknown)}. Choose from {', '.join(PROBLEMS)}.")
    if not arguments.problems:
        print("Peak memory, in copies of the parameters")
        for label, by_differences in (("autograd", False), ("differences", True)):
            print(f"  {label:12} {in_fresh_process(peak_copies, by_differences):.0f}", flush=True)
    torch.set_num_threads(1)
    trust_region([("euclid", torch.ones(1))], lambda x: x.square().sum())  # torch loads lazily
    for title, group in (("Tuned on", TUNED_ON), ("Held back", HELD_BACK)):
        if names := [name for name in arguments.problems or PROBLEMS if name in group]:
            print(f"\n{title}: milliseconds\n")
            print_table(names, arguments.repeats, arguments.limit)


if __name__ == "__main__":
    main()
