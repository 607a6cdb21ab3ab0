"""Keeps a new hyperbolic embedding near the origin until its points have found their directions.

A ranking loss falls as all points move outward, so a search takes them to the wall in a few
iterations. Out there any change of direction is a long way, and the arrangement stays as poor as
it was. Nickel and Kiela (Poincaré embeddings, 2017) begin with a small learning rate. Here the
points get a nearer wall, along which they can slide, until that gains little.
"""

import math

from ..space.iterate import Iterate
from .progress import BurnIn
from .run import Run

# The near wall's distance from the origin, at the curvature −1. All points must start within it.
_WALL = 3.0
# An iteration is slow if it gains less than this share of what all have. So many in a row end it.
_SLOW_SHARE, _SLOW_ITERATIONS = 1e-3, 3
_MOST_ITERATIONS = 60


def update(run: Run) -> None:
    """Before each search."""
    memory, here = run.memory, run.here
    record = memory.burn_in
    if record is None:
        is_new = memory.iteration == 0 and run.settings.search.needs_loss
        if is_new and here.space.is_embedding_within(here.point, _WALL):
            memory.burn_in = BurnIn(_WALL, here.loss, here.loss)
            here.space.confine(_WALL)
        return
    is_slow = record.loss - here.loss < _SLOW_SHARE * (record.first_loss - here.loss)
    record.slow_iterations = record.slow_iterations + 1 if is_slow and here.point.on_wall else 0
    record.loss = here.loss
    is_over = record.slow_iterations >= _SLOW_ITERATIONS or memory.iteration >= _MOST_ITERATIONS
    if is_over or run.is_new_objective:
        end(run)


def end(run: Run) -> bool:
    """Remove the near wall. Returns whether it was holding a point."""
    memory, here, space = run.memory, run.here, run.here.space
    if memory.burn_in is None:
        return False
    memory.end_burn_in()
    if not here.point.on_wall:
        return False
    memory.point = point = here.point._replace(on_wall=False)
    run.restart_at(Iterate.at(space, point, here.loss, here.euclidean)[0])
    run.last_distance = run.report.loss_change = math.nan  # so no tolerance is met by the wall
    memory.drop_scales()
    memory.restart()
    memory.progress = memory.progress.starting_at(run.here)
    return True
