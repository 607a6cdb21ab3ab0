"""What a fitted operator must offer, so that `Selection` can try it."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from torch import Tensor

from ...space.iterate import Iterate

PERIOD = 8
"""The operator is judged and fitted anew after this many pairs."""

NewestPairs = Callable[[], Iterable[Tensor]]
"""Gives the last period's s and y, each of unit length, in batches (2, pairs, size)."""


class Candidate(Protocol):
    """A symmetric, positive definite K that is fitted so that Ky points along s.

    Attributes:
        numbers: How many it holds while it is in use, beyond a few vectors.
        first_trial: The number of pairs after which it is first tried.
        thresholds: The least score that keeps it in use after its first, its second and all later
            periods. They rise, since a new fit is still improving.
    """

    numbers: int
    first_trial: float
    thresholds: tuple[float, float, float]

    def fit(self, here: Iterate, newest: NewestPairs) -> bool:
        """Learn from the pairs. Returns False if there is no operator to offer."""

    def apply(self, here: Iterate, v: Tensor, root: bool = False) -> Tensor:
        """Kv or K^½·v, as a new tensor of v's dtype. K is known only up to a factor."""

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: dict[str, Any] | None) -> None:
        """`None` frees all that has been fitted."""
