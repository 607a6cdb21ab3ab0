"""Many independent problems in one call, each with its own L-BFGS history and line search.

A *member* is one of the N problems. Throughout this folder a vector is a matrix with one row for
each member, and a number or a flag is a column of the shape (N, 1). Every formula is computed for
all members, and a mask chooses whose result is kept.

`squares/` is built on the same `space`, `function`, `statuses` and `report`.
"""

from .minimize import minimize_each
from .report import EachReport

__all__ = ["EachReport", "minimize_each"]
