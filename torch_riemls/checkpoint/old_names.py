"""Lets `pickle` find the classes and functions that have moved since a release saved them."""

import pkgutil
import sys
from types import ModuleType

PACKAGE = __name__.partition(".")[0]

# From the module and name in a released pickle to today's.
MOVED = {
    "constraints:KeepManifold": "checkpoint.old_modules:KeepManifold",
    "constraints:_Conversion": "checkpoint.old_modules:Conversion",
    "geometry.folded:Folded": "manifolds.folded:Folded",
    "linesearch.backtracking:Armijo": "linesearch.armijo:Armijo",
    "linesearch.backtracking:Nonmonotone": "linesearch.nonmonotone:Nonmonotone",
    "linesearch.backtracking:StochasticArmijo": "linesearch.armijo:StochasticArmijo",
    "linesearch.bracketing:BinaryWolfe": "linesearch.wolfe:BinaryWolfe",
    "linesearch.bracketing:Exact": "linesearch.exact:Exact",
    "linesearch.bracketing:HagerZhang": "linesearch.hager_zhang:HagerZhang",
    "linesearch.bracketing:Wolfe": "linesearch.wolfe:Wolfe",
    "linesearch.more_thuente:StrongWolfe": "linesearch.strong_wolfe:StrongWolfe",
    "linesearch.fixed:Automatic": "linesearch.fixed:EstimatedStep",
    "linesearch.occasional:OccasionalSearch": "linesearch.fixed:EstimatedStep",
    "nn:_KeepManifold": "checkpoint.old_modules:KeepManifold",
    "objective.leftovers:LeftoverGradients": "interop.leftovers:LeftoverGradients",
    "objective.ranks:GroupHandle": "checkpoint.pickles:GroupHandle",
    "optimizers.methods:RiemannianCG": "optimizers.gradient:RiemannianCG",
    "optimizers.methods:RiemannianGD": "optimizers.gradient:RiemannianGD",
    "optimizers.methods:RiemannianLBFGS": "optimizers.lbfgs:RiemannianLBFGS",
    "optimizers.methods:RiemannianQuasiNewton": "optimizers.quasi_newton:RiemannianQuasiNewton",
    "optimizers.methods:_default_theta": "optimizers.lbfgs:default_theta",
    "optimizers.checkpoint:find_record": "checkpoint.record:find_record",  # as the manual names it
}


def register() -> None:
    """Call once the whole package is imported, so that no module in use is hidden."""
    for old, new in MOVED.items():
        path, name = old.split(":")
        setattr(_module(f"{PACKAGE}.{path}"), name, pkgutil.resolve_name(f"{PACKAGE}.{new}"))


def _module(path: str) -> ModuleType:
    """The module with this path. If it no longer exists, an empty one takes its place."""
    if path not in sys.modules:
        parent, _, name = path.rpartition(".")
        sys.modules[path] = ModuleType(path)
        setattr(_module(parent), name, sys.modules[path])
    return sys.modules[path]
