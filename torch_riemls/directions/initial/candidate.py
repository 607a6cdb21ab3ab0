"""What an initial operator must offer, so that it can compete with the others."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from torch import Tensor

from ...space.iterate import Iterate

NewestPairs = Callable[[int], Iterable[Tensor]]
"""Gives up to so many of the newest pairs, in batches of the shape (2, pairs, size). Each s and y
has unit length."""

# Candidates are scored and fitted anew after this many pairs.
PERIOD = 8


class Pairs(Protocol):
    """The most recent curvature pairs, each vector of unit length."""

    @property
    def newest_pair(self) -> tuple[Tensor, Tensor]: ...

    def newest(self, count: int) -> Iterable[Tensor]:
        """See `NewestPairs`."""


class Candidate(ABC):
    """A symmetric, positive definite K that is fitted so that Ky points along s.

    Attributes:
        bars: The least score that keeps it in use after its first period, its second, and so on.
            They rise, since a young fit is still improving. The last is what pays for using it.
        price: The credit that its first trial takes; see `Selection`.
        patience: The most pairs that it takes to earn the price.
    """

    bars: tuple[float, ...]
    price: float
    patience = math.inf
    starting_credit = 0.0

    @abstractmethod
    def fit(self, here: Iterate, newest: NewestPairs) -> bool:
        """Learn from the last `PERIOD` pairs. Returns False if it has no operator to offer."""

    @abstractmethod
    def apply(self, here: Iterate, v: Tensor) -> Tensor:
        """Kv, as a new tensor of v's dtype. K is known only up to a factor."""

    @abstractmethod
    def apply_root(self, here: Iterate, v: Tensor) -> Tensor:
        """As `apply`, for K^½."""

    @abstractmethod
    def forget(self) -> None:
        """Free all that has been fitted."""

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...
