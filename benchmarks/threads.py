"""The time on two threads as a share of that on one, for the whole run and for its two parts."""

import time
from statistics import median

import torch
from harness.contestants import ours
from harness.track import Track

NAMES = ["pca_digits", "pca_patches", "fiedler", "maxcut", "karcher", "student_t"]
NAMES += ["hyperbolic_tree", "softmax", "denoise"]
ROUNDS = 9


def times(track: Track, threads: int) -> tuple[float, float, float]:
    torch.set_num_threads(threads)
    seconds, _, in_closure = track.run(ours, 30, split=True)
    return seconds, in_closure, seconds - in_closure


print("| problem | whole run | closure | optimizer |\n" + "| --- " * 4 + "|")
for name in NAMES:
    track = Track(name, time.perf_counter)
    rounds = [zip(times(track, 1), times(track, 2), strict=True) for _ in range(ROUNDS)]
    shares = [median(two / one for one, two in part) for part in zip(*rounds, strict=True)]
    print(f"| {name} | " + " | ".join(f"{share:.2f}" for share in shares) + " |", flush=True)
