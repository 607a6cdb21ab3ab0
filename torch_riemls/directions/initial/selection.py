"""Chooses among the candidates, by how well the one in use predicts new pairs."""

import logging
import math
from statistics import median
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...precision import dot, norm
from ...space.iterate import Iterate
from ..history import History, Operator
from .candidate import PERIOD, Candidate
from .composition import Composition, is_diagonal

SCALAR = "scalar"
_logger = logging.getLogger("torch_riemls")

_SCORED_PAIRS = 3 * PERIOD  # a score is the median over at most this many
# A candidate that is dropped after n pairs has its next trial after this many times n. So trials
# that fail take a small part of any run.
_BACKOFF = 16
# The condition number that M leaves is at least about 4/cos²(s, My), by Kantorovich's inequality.
# Smooth fields stay above this cosine. Below it there is more to gain, as on a network, and the
# wait for a trial shrinks in proportion, down to the given fraction.
_ILL_CONDITIONED, _SHORTEST_WAIT = 0.15, 1 / 8


class NewPair(NamedTuple):
    """The history's newest pair, with its |cos(s, Py)| and ⟨y,Py⟩/⟨y,y⟩ for the preconditioner."""

    history: History
    cosine: float
    ypy: float


class Selection:
    """Decides whether M in H₀ = γ·M is the preconditioner P, or its composition with a candidate.

    Every `PERIOD` pairs, the costliest candidate whose trial is due is fitted and put to use. Each
    new pair then scores it by |cos(s, My)/cos(s, Py)|, and it is dropped once its median score is
    below its threshold. The sign is ignored: where s and y are nearly orthogonal, ⟨s,My⟩ is often
    negative even for an M that helps greatly.

    A candidate must be in use to be scored. On a network, steps that were made without Kronecker
    factors never enter the flat directions where those help.

    Args:
        candidates: By name, from the cheapest to the costliest.
        allows_scalar: If not, the cheapest candidate serves whenever no other does.

    Attributes:
        in_use: A candidate's name, or `SCALAR` for P alone.
    """

    def __init__(self, candidates: dict[str, Candidate], allows_scalar: bool) -> None:
        self.candidates = candidates
        self._default = SCALAR if allows_scalar else next(iter(candidates), SCALAR)
        self.in_use = SCALAR
        self.reset()

    def reset(self) -> None:
        self._next_trial = {name: each.first_trial for name, each in self.candidates.items()}
        self._cosines: list[float] = []  # |cos(s, Py)| for each pair of this period
        self._products: list[Tensor] = []  # ⟨s,My⟩ and ‖My‖ for each, which are read at its end
        self._scores: list[float] = []
        self._rival = 1.0  # the score of the operator that the one in use has replaced
        self._divisor: Tensor | None = None  # ⟨y,My⟩/⟨y,Py⟩ for the newest pair
        self._is_diagonal = False
        self._use(SCALAR, math.nan)

    def operator(self, here: Iterate, p: Operator | None) -> Operator | None:
        """M, scaled so that ⟨y,My⟩ = ⟨y,Py⟩ for the newest pair. `None` is the identity."""
        if self._divisor is None:
            return p
        m = Composition(self.candidates[self.in_use], here, p, self._is_diagonal)
        divisor = self._divisor
        return lambda v: m(v).div_(divisor)

    def learn(self, here: Iterate, p: Operator | None, new: NewPair, count: int) -> None:
        """Take in the newest of `count` pairs."""
        if count % PERIOD == 0:
            score, cosines = self._judge(count)
            chosen = self._costliest_due(count, cosines)
            if chosen != SCALAR and not self._fit(self.candidates[chosen], here, p, new):
                self._next_trial[chosen], chosen = _BACKOFF * count, SCALAR
            self._use(chosen, score)
            return
        self._cosines.append(new.cosine)
        if self.in_use != SCALAR:
            s, y = new.history.newest_pair
            my = Composition(self.candidates[self.in_use], here, p, self._is_diagonal)(y)
            self._products += [dot(s, my), norm(my)]
            self._divisor = dot(y, my) if new.ypy == 1 else dot(y, my) / new.ypy

    def _judge(self, count: int) -> tuple[float, list[float]]:
        """Keep or drop the operator in use. Returns its score, and its latest |cos(s, My)|."""
        with_p, self._cosines = self._cosines, []
        if not self._products:
            return 1.0, with_p
        values, self._products = torch.stack(self._products).tolist(), []
        products = zip(values[::2], values[1::2], strict=True)
        with_m = [abs(smy) / length if 0 < length < math.inf else 0.0 for smy, length in products]
        self._scores += [new / old for new, old in zip(with_m, with_p, strict=True)]
        del self._scores[:-_SCORED_PAIRS]
        threshold = self.candidates[self.in_use].thresholds[(len(self._scores) - 1) // PERIOD]
        if len(self._scores) < _SCORED_PAIRS:  # it is still on trial
            threshold *= self._rival
        score = median(self._scores)
        self._next_trial[self.in_use] = 0 if score >= threshold else _BACKOFF * count
        return score, with_m

    def _costliest_due(self, count: int, cosines: list[float]) -> str:
        wait = min(max(_SHORTEST_WAIT, (median(cosines or [1.0]) / _ILL_CONDITIONED) ** 2), 1)
        due = [name for name, trial in self._next_trial.items() if wait * trial <= count]
        return due[-1] if due else self._default

    def _fit(self, candidate: Candidate, here: Iterate, p: Operator | None, new: NewPair) -> bool:
        """Returns whether the candidate now has a usable operator."""
        _, y = new.history.newest_pair
        self._is_diagonal = p is not None and is_diagonal(p, y)
        m = Composition(candidate, here, p, self._is_diagonal)
        try:
            if not m.fit(new.history.newest(PERIOD)):
                return False
            self._divisor = dot(y, m(y)) / new.ypy
        except torch.linalg.LinAlgError:
            return False
        return 0 < self._divisor.item() < math.inf

    def _use(self, name: str, score: float) -> None:
        if name != self.in_use:
            _logger.debug("initial operator: %s replaces %s (score %.2f)", name, self.in_use, score)
            was_kept = self._next_trial.get(self.in_use) == 0
            self.in_use, self._scores, self._rival = name, [], score if was_kept else 1.0
        if name == SCALAR:
            self._divisor = None
        for unused in self.candidates.keys() - {name}:
            self.candidates[unused].restore(None)

    def state(self) -> dict[str, Any]:
        return {
            "in_use": self.in_use,
            "fit": None if self.in_use == SCALAR else self.candidates[self.in_use].state(),
            "next_trial": self._next_trial,
            "cosines": self._cosines,
            "products": self._products,
            "scores": self._scores,
            "rival": self._rival,
            "divisor": self._divisor,
            "is_diagonal": self._is_diagonal,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """What was saved of a candidate that is not on offer now is left out."""
        self._next_trial = {k: state["next_trial"].get(k, v) for k, v in self._next_trial.items()}
        self._cosines = state["cosines"]
        if state["in_use"] in self.candidates:
            self.in_use, self._is_diagonal = state["in_use"], state["is_diagonal"]
            self.candidates[self.in_use].restore(state["fit"])
            self._products, self._scores = state["products"], state["scores"]
            self._rival, self._divisor = state["rival"], state["divisor"]
