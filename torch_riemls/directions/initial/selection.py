"""Chooses the initial operator's shape by how well each candidate predicts new pairs."""

import logging
import math
from dataclasses import dataclass, field
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...precision import dot, norm
from ...space.iterate import Iterate, Preconditioner
from .candidate import PERIOD, Candidate, Pairs
from .composition import Composition, SingularPreconditioner, is_diagonal

SCALAR = "scalar"
_logger = logging.getLogger("torch_riemls")

# A score is the median over this many pairs, or over those since the candidate's trial began.
_SCORED_PAIRS = 3 * PERIOD
# Each loss multiplies the price of a candidate's next trial by this.
_BACKOFF = 4
# A smaller cosine earns no more credit than this one.
_LEAST_COSINE = 0.02


class NewPair(NamedTuple):
    """What the host knows of the newest pair."""

    precondition: Preconditioner | None
    cosine: float
    """|cos(s, Py)|."""
    gain: float
    """⟨y,Py⟩/⟨y,y⟩."""


@dataclass
class _Standing:
    """How a candidate has fared.

    Attributes:
        is_active: Whether it is being fitted and scored. If not, it holds nothing.
        scores: |cos(s, Dy)/cos(s, Py)|, for each of the latest pairs.
        unread: For each pair since the last review, ⟨s,Dy⟩ and ‖Dy‖, still on the device.
        credit: What it has earned towards its next trial.
        losses: The reviews that it has lost.
    """

    is_active: bool = False
    scores: list[float] = field(default_factory=list)
    unread: list[Tensor] = field(default_factory=list)
    credit: float = 0.0
    losses: int = 0


class Selection:
    """D in H₀ = γ·D: the preconditioner P (by default I), or its `Composition` with a candidate.

    Each new pair scores the active candidates before they are fitted to it, by
    |cos(s, Dy)/cos(s, Py)|. Every `PERIOD` pairs, the one whose median score is furthest above its
    bar is put to use. P itself, the *scalar* choice, has the score 1 and the bar 1. The sign is
    dropped since only ⟨s,y⟩ is sure to be positive: where s and y are nearly orthogonal, ⟨s,Dy⟩ is
    often negative even for a D that helps greatly.

    A candidate that loses becomes inactive, and then costs nothing. It comes back by a *trial*,
    in which it is used for at least one period. Scoring it from the side would not do: on a
    network, steps that were made without Kronecker factors never enter the flat directions where
    those help.

    Trials are paid for with credit. Each pair earns 1/cos²(s, Dy) for the D in use, which is about
    a quarter of the condition number that D leaves. So they come early where there is much to
    gain, and otherwise only in a run that outlasts the candidate's `patience`. Nothing here depends
    on the clock.

    Args:
        candidates: By name, from the cheapest to the costliest.
        allows_scalar: If not, the cheapest candidate takes its place whenever it can be fitted.

    Attributes:
        in_use: A candidate's name, or `SCALAR`.
    """

    def __init__(self, candidates: dict[str, Candidate], allows_scalar: bool) -> None:
        self._candidates = candidates
        self._default = SCALAR if allows_scalar else next(iter(candidates), SCALAR)
        self.in_use = SCALAR
        _logger.debug("initial operator is scalar at first; candidates %s", list(candidates))
        self.reset()

    def reset(self) -> None:
        self._use(SCALAR, "the memory is dropped")
        self._standings = {
            name: _Standing(credit=each.starting_credit) for name, each in self._candidates.items()
        }
        self._cosines: list[float] = []  # |cos(s, Py)|, for each pair since the last review
        self._norm: Tensor | None = None
        self._is_diagonal = False  # of the preconditioner
        for candidate in self._candidates.values():
            candidate.forget()

    def apply(self, here: Iterate, precondition: Preconditioner | None, v: Tensor) -> Tensor:
        """Dv for the candidate in use, scaled so that ⟨y,Dy⟩ = ⟨y,Py⟩ for the newest pair."""
        assert self._norm is not None
        return self._apply(self.in_use, here, precondition, v).div_(self._norm)

    def _apply(
        self, name: str, here: Iterate, precondition: Preconditioner | None, v: Tensor
    ) -> Tensor:
        return Composition(here, precondition, self._is_diagonal).apply(self._candidates[name], v)

    def learn(self, here: Iterate, pairs: Pairs, count: int, new: NewPair) -> None:
        """Take in the newest of `count` pairs."""
        self._cosines.append(new.cosine)
        if count % PERIOD == 0:
            self._review(here, pairs, new)
            return
        for name in self._active():
            s, y = pairs.newest_pair
            image = self._apply(name, here, new.precondition, y)
            self._standings[name].unread += [dot(s, image), norm(image)]
            if name == self.in_use:
                self._norm = _norm(y, image, new)

    def _active(self) -> list[str]:
        return [name for name, standing in self._standings.items() if standing.is_active]

    def _review(self, here: Iterate, pairs: Pairs, new: NewPair) -> None:
        cosines = self._read_scores()
        scores: dict[str, float] = {}
        winner = chosen = self.in_use
        # After loading a checkpoint of release 0.2, a period can have too few scores to judge by.
        if len(self._cosines) >= PERIOD or not self._active():
            scores = {name: median(self._standings[name].scores) for name in self._active()}
            winner = self._judge(scores)
            chosen = self._begin_trial(winner, median(cosines[winner])) or winner
        if new.precondition is not None and self._active():
            self._is_diagonal = is_diagonal(new.precondition, here, pairs.newest_pair[1])
        for name in self._active():
            if not self._fit(name, here, pairs, new, is_chosen=name == chosen):
                self._retire(name)
                chosen = SCALAR if name == chosen else chosen
        self._use(chosen, {name: round(score, 2) for name, score in scores.items()})
        self._cosines = []

    def _use(self, name: str, reason: object) -> None:
        if name != self.in_use:
            _logger.debug("initial operator: %s in place of %s; %s", name, self.in_use, reason)
        self.in_use = name

    def _fit(self, name: str, here: Iterate, pairs: Pairs, new: NewPair, is_chosen: bool) -> bool:
        """Returns whether it has an operator. The chosen one must also give a usable norm."""
        newest = partial(Composition(here, new.precondition, self._is_diagonal).pairs, pairs)
        try:
            is_fitted = self._candidates[name].fit(here, newest)
            if not (is_fitted and is_chosen):
                return is_fitted
            _, y = pairs.newest_pair
            self._norm = _norm(y, self._apply(name, here, new.precondition, y), new)
        except (torch.linalg.LinAlgError, SingularPreconditioner):
            return False
        return 0 < self._norm.item() < math.inf

    def _read_scores(self) -> dict[str, list[float]]:
        """Bring the scores up to date, with one read. Returns each one's latest |cos(s, Dy)|."""
        cosines = {SCALAR: self._cosines}
        unread = [value for name in self._active() for value in self._standings[name].unread]
        values = iter(torch.stack(unread).tolist() if unread else [])
        for name in self._active():
            standing = self._standings[name]
            products = [(next(values), next(values)) for _ in standing.unread[::2]]
            cosines[name] = [abs(sdy) / n if 0 < n < math.inf else 0.0 for sdy, n in products]
            # The pair that brings the review is not scored, since that would take one more product.
            scalars = self._cosines[-1 - len(products) : -1]
            ratios = [new / old for new, old in zip(cosines[name], scalars, strict=True)]
            standing.scores = (standing.scores + ratios)[-_SCORED_PAIRS:]
            standing.unread = []
        return cosines

    def _judge(self, scores: dict[str, float]) -> str:
        """Return the best for its cost, and retire the others."""
        merits = {name: score / self._bar(name) for name, score in scores.items()}
        if self._default not in merits:
            merits = {SCALAR: 1.0} | merits
        winner = max(merits, key=merits.__getitem__)
        for name in scores:
            if name not in (winner, self._default):
                self._retire(name)
        return winner

    def _bar(self, name: str) -> float:
        bars, scores = self._candidates[name].bars, self._standings[name].scores
        return bars[min((len(scores) - 1) // PERIOD, len(bars) - 1)]

    def _begin_trial(self, winner: str, cosine: float) -> str | None:
        """Give credit to those costlier than the winner. Returns one that can now pay, if any."""
        names = list(self._candidates)
        challengers = names if winner == SCALAR else names[names.index(winner) + 1 :]
        for name in challengers:
            least = self._candidates[name].price / self._candidates[name].patience
            self._standings[name].credit += PERIOD * max(max(cosine, _LEAST_COSINE) ** -2, least)
        trial = next(filter(self._can_pay, reversed(challengers)), None)
        if trial is not None:
            self._standings[trial].credit = 0.0
            for name in names[: names.index(trial) + 1]:  # it must beat all cheaper ones
                self._standings[name].is_active = True
        return trial

    def _can_pay(self, name: str) -> bool:
        standing, price = self._standings[name], self._candidates[name].price
        return name == self._default or standing.credit >= price * _BACKOFF**standing.losses

    def _retire(self, name: str) -> None:
        standing = self._standings[name]
        self._standings[name] = _Standing(credit=standing.credit, losses=standing.losses + 1)
        self._candidates[name].forget()

    def state(self) -> dict[str, Any]:
        candidates = {
            name: vars(standing) | {"fit": self._candidates[name].state()}
            for name, standing in self._standings.items()
        }
        return {
            "in_use": self.in_use,
            "cosines": self._cosines,
            "norm": self._norm,
            "is_diagonal": self._is_diagonal,
            "candidates": candidates,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """What was saved of a candidate that is not on offer now is left out."""
        self.reset()
        for name in self._candidates.keys() & state["candidates"].keys():
            saved = dict(state["candidates"][name])
            self._candidates[name].restore(saved.pop("fit"))
            self._standings[name] = _Standing(**saved)
        self._cosines, self._is_diagonal = state["cosines"], state["is_diagonal"]
        if state["in_use"] in self._candidates:
            self.in_use, self._norm = state["in_use"], state["norm"]


def _norm(y: Tensor, image: Tensor, new: NewPair) -> Tensor:
    """⟨y,Dy⟩/⟨y,Py⟩ for the newest unit y."""
    return dot(y, image) if new.gain == 1 else dot(y, image) / new.gain
