"""How many pairs L-BFGS keeps unless the user says."""

_FEWEST_PAIRS, _MOST_PAIRS = 10, 100
# A history of this many entries in S fits in a CPU's cache, where it is almost free.
_CACHED_ENTRIES = 2**18


def default_history_size(size: int) -> int:
    """For a problem with `size` real unknowns."""
    return max(_FEWEST_PAIRS, min(_MOST_PAIRS, _CACHED_ENTRIES // size))
