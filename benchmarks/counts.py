"""Line searches and options

    python benchmarks/counts.py

Cells are the evaluations until the gap to the optimum is 1e-9 of the first. A run has missed if
3,000 are too few. These problems guided the defaults.
"""

import math
from functools import partial

import torch
from harness.contestants import ours
from harness.markdown import print_heading, print_row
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
print(f"# {__doc__}", end="")
tracks = [Track(name) for name in NAMES]
for title, rows in TABLES.items():
    print_heading(title, *NAMES)
    for label, options in rows.items():
        results = [track.run(partial(ours, **options), math.inf, CAP) for track in tracks]
        cells = [str(r.evaluations) if r.seconds < math.inf else "missed" for r in results]
        print_row(label, *cells)
