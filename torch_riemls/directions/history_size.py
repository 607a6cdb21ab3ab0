"""How many pairs L-BFGS keeps unless the user says."""

from ..space.product import Space

# On a network, 100 pairs reach a loss several times lower than 10 do in as many evaluations.
_FEWEST_PAIRS, _MOST_PAIRS = 10, 100
# The memory cap, in numbers. A large history is held in float32, so this is 512 MiB.
_MOST_NUMBERS = 2**27
# A history of this many numbers fits in a CPU's cache, where it is almost free.
_CACHED_NUMBERS = 2**19
# Where every parameter is on a curved manifold, more pairs than this save next to no evaluations.
_ENOUGH_IF_CURVED = 30


def default_history_size(space: Space, is_transported: bool) -> int:
    """As many pairs as are of use and the cap allows, but from 10 to 100."""
    numbers_per_pair = 2 * space.layout.size
    free = _CACHED_NUMBERS // numbers_per_pair
    if is_transported:  # moving a pair costs far more than reading it
        useful = free
    elif any(block.is_plain for block in space.blocks):
        useful = _MOST_PAIRS
    else:
        useful = max(free, _ENOUGH_IF_CURVED)
    return max(_FEWEST_PAIRS, min(useful, _MOST_PAIRS, _MOST_NUMBERS // numbers_per_pair))
