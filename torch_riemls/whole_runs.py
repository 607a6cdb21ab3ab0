"""What `minimize` and `minimize_each` share: the default budget, and the progress bar."""

import math
from typing import Any

from tqdm.auto import tqdm

from . import stopping

_DEFAULT_ITERATIONS = 1000
_MOST_ITERATIONS = 100_000  # bounds a run whose own rule is never met
_QUIET_SECONDS = 1.0


def iteration_limit(stop: stopping.StoppingRule | None) -> int:
    """For a run that is given no `max_iter`."""
    if stop is None:
        return _DEFAULT_ITERATIONS
    limit = stopping.count_limit(stop, stopping.MaxIterations)
    return _MOST_ITERATIONS if limit == math.inf else int(limit)


def progress_bar(progress: bool | None, **options: Any) -> "tqdm[Any]":
    """Unless `progress` decides, it appears after a second, in a terminal or a notebook."""
    disable = None if progress is None else not progress
    return tqdm(disable=disable, delay=0 if progress else _QUIET_SECONDS, leave=False, **options)
