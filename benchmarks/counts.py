"""Evaluations to the race's accuracy, for each optimizer, search and option."""

import math
from functools import partial

import torch
from harness.contestants import ours
from harness.track import Track

import torch_riemls as rl

NAMES = ["pca_digits", "fiedler", "karcher", "hyperbolic_tree", "softmax", "rotations"]
CAP = 3000
SEARCHES = ["strong_wolfe", "wolfe", "binary_wolfe", "hager_zhang", "armijo", "backtracking"]
SEARCHES += ["nonmonotone", "exact"]
DENSE, CG = {"method": rl.RiemannianQuasiNewton}, {"method": rl.RiemannianCG}
TABLES = {
    "search": {
        f"{label}, {search}": {"method": method, "line_search": search}
        for label, method in (("L-BFGS", rl.RiemannianLBFGS), ("GD", rl.RiemannianGD))
        for search in SEARCHES
    },
    "optimizer": {
        "L-BFGS": {},
        "L-BFGS, locking=True": {"locking": True},
        "L-BFGS, initial_scale=1": {"initial_scale": 1},
        'L-BFGS, initial_scale="kronecker"': {"initial_scale": "kronecker"},
        'L-BFGS, retraction="retr"': {"retraction": "retr"},
        "BFGS": DENSE,
        "CG": CG,
    },
}

torch.set_num_threads(1)
tracks = [Track(name) for name in NAMES]
for title, rows in TABLES.items():
    print(f"\n| {title} | {' | '.join(NAMES)} |\n" + "| --- " * (len(NAMES) + 1) + "|")
    for label, options in rows.items():
        results = [track.run(partial(ours, **options), math.inf, CAP) for track in tracks]
        cells = [str(r.evaluations) if r.seconds < math.inf else "missed" for r in results]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)
