"""Many problems at once

    python benchmarks/each.py [--members 2000] [--sample 100] [--largest 20000] [--float32]

`minimize_each` against a loop of `minimize`. The members' losses are weighted over six orders of
magnitude, and no tolerance is given. The loop runs on a sample of the members, and its time is
scaled up to all. The slowest member of a sample is at most the slowest of all, so the ratio of
calls is an upper bound. The second table shows how the cost grows with the members.
"""

import argparse
import time

import geoopt
import torch
from harness.fresh_process import in_fresh_process, peak_bytes
from harness.markdown import print_heading
from problems.members import HELD_BACK, TUNED_ON

import torch_riemls as rl
from torch_riemls import minimize_each

PROBLEMS = TUNED_ON + HELD_BACK


def prepared(problem, count, dtype):
    """A function that takes a slice of the members, and returns their losses and parameters."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    losses, starts, data = problem(lambda *shape: torch.randn(count, *shape, dtype=dtype))
    weights = 10 ** (6 * torch.rand(count, dtype=dtype) - 3)

    def select(members):
        params = [
            torch.nn.Parameter(start[members].clone())
            if manifold is None
            else geoopt.ManifoldParameter(start[members].clone(), manifold=manifold)
            for start, manifold in starts
        ]
        own_weights, own_data = weights[members], [each[members] for each in data]
        return lambda: own_weights * losses(*params, *own_data), params

    return select


def timed(solve, *arguments):
    began = time.process_time()
    return solve(*arguments), time.process_time() - began


def compare(problem, count, sample, dtype, rounds=3):
    """The batch and a part of the loop take turns, so that both see the same machine."""
    select = prepared(problem, count, dtype)
    batch_seconds, loop_seconds, slowest = 0.0, 0.0, 0
    for turn in range(rounds):
        report, seconds = timed(minimize_each, *select(slice(None)))
        batch_seconds += seconds / rounds
        for member in range(turn, sample, rounds):
            losses, params = select(slice(member, member + 1))
            alone, seconds = timed(rl.minimize, losses, params)
            loop_seconds += seconds * count / sample
            slowest = max(slowest, alone.evaluations)
    print(
        f"| {problem.__name__}{' (held back)' * (problem in HELD_BACK)} "
        f"| {int(report.converged.sum()):,} | {report.evaluations} "
        f"| {slowest} | {report.evaluations / slowest:.2f} | {batch_seconds:.2f} s "
        f"| {loop_seconds:.0f} s | {loop_seconds / batch_seconds:.0f} |",
        flush=True,
    )


def grow(problem, count, dtype):
    """Runs in a fresh process, whose peak memory is then that of this run and its data."""
    minimize_each(*prepared(problem, 10, dtype)(slice(None)))  # loads torch's kernels
    before = peak_bytes()
    report, seconds = timed(minimize_each, *prepared(problem, count, dtype)(slice(None)))
    print(
        f"| {problem.__name__} | {count:,} | {int(report.converged.sum()):,} "
        f"| {report.evaluations} | {seconds:.2f} s "
        f"| {1e6 * seconds / count / report.evaluations:.2f} µs "
        f"| {(peak_bytes() - before) / count / 1e3:.1f} kB |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--members", type=int, default=2000)
    parser.add_argument("--sample", type=int, default=100, help="members that the loop solves")
    parser.add_argument("--largest", type=int, default=20_000, help="members in the last table")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--only", nargs="+", choices=[each.__name__ for each in PROBLEMS])
    options = parser.parse_args()
    dtype = torch.float32 if options.float32 else torch.float64
    count, sample = options.members, min(options.sample, options.members)
    problems = [each for each in PROBLEMS if not options.only or each.__name__ in options.only]

    print(f"# {__doc__}")
    if sample:
        print(f"{count:,} members. The loop is timed on {sample:,} of them, and scaled up.")
        calls, times = ("calls", "slowest alone", "ratio"), ("time", "loop", "times faster")
        print_heading("problem", "converged", *calls, *times)
        for problem in problems:
            in_fresh_process(compare, problem, count, sample, dtype)

    sizes = [size for size in (count, 10 * count, 100 * count) if size <= options.largest]
    if sizes:
        shares = "for each member and call", "memory for each member"
        print_heading("problem", "members", "converged", "calls", "time", *shares)
    for problem in problems[:3]:
        for size in sizes:
            in_fresh_process(grow, problem, size, dtype)


if __name__ == "__main__":
    main()
