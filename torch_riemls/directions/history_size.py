"""How many pairs L-BFGS keeps unless the user says."""

# On a network, 100 pairs reach a loss several times lower than 10 do in as many evaluations.
_FEWEST_PAIRS, _MOST_PAIRS = 10, 100
# The memory cap, in numbers. A large history is held in float32, so this is 512 MiB.
_MOST_NUMBERS = 2**27
# Transporting a pair costs far more than reading it, so such a history must fit in a CPU's cache.
_MOST_TRANSPORTED_NUMBERS = 2**19


def default_history_size(size: int, is_transported: bool) -> int:
    """As many pairs of `size` real unknowns as the cap allows, but from 10 to 100."""
    cap = _MOST_TRANSPORTED_NUMBERS if is_transported else _MOST_NUMBERS
    return max(_FEWEST_PAIRS, min(_MOST_PAIRS, cap // (2 * size)))
