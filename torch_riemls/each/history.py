"""Ways to hold each member's curvature pairs, and to apply the BFGS formula with them.

All give H = VᵀH′V + ssᵀ/⟨s,y⟩, V = I − ysᵀ/⟨s,y⟩, where H′ is the same for the earlier pairs
and at last the diagonal H₀ (Nocedal and Wright, Numerical Optimization, equation 7.19).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.base import row_dot
from .space import BatchSpace

# `RecentPairs` holds from this many pairs to twice as many, which is what `minimize` keeps.
_GENERATION = 50


class Pair(NamedTuple):
    """In unit vectors, so that no product leaves the dtype's range at any scale of the loss."""

    s: Tensor
    y: Tensor
    ratio: Tensor
    """‖s‖/‖y‖, before they were normalized."""
    cosine: Tensor


class LatestPairs:
    """The last `size` pairs, in a ring for each member, for the two-loop recursion."""

    def __init__(self, space: BatchSpace, size: int) -> None:
        self._count, self._size = space.count, size
        self._newest = space.full(0)
        self._members = torch.arange(space.count, device=space.device).unsqueeze(-1)
        # Row k·N + i is slot k of member i. A member that adds nothing writes to a spare slot.
        rows, like = (size + 1) * space.count, space.full(0.0)
        self._stored = Pair(*(like.new_ones(rows, n) for n in (space.size, space.size, 1, 1)))

    def _rows(self, slots: Tensor) -> Tensor:
        return (slots * self._count + self._members).squeeze(-1)

    def add(self, which: Tensor, pair: Pair, held: Tensor) -> None:
        self._newest = (self._newest + which) % self._size
        rows = self._rows(torch.where(which, self._newest, self._size))
        for store, values in zip(self._stored, pair, strict=True):
            store.index_copy_(0, rows, values)

    def apply(self, v: Tensor, initial: Tensor, held: Tensor) -> Tensor:
        """Hv, from each member's last `held` pairs and the diagonal `initial`."""
        depth = min(int(held.amax()), self._size)
        ages = torch.arange(depth, device=v.device).view(-1, 1, 1)
        rows = self._rows((self._newest - ages) % self._size)
        s, y = self._stored.s, self._stored.y
        ratios, weights = self._stored.ratio[rows], (ages < held) / self._stored.cosine[rows]

        v, alphas = v.clone(), []
        for age in range(depth):
            alphas.append(row_dot(s.index_select(0, rows[age]), v).mul_(weights[age]))
            v.addcmul_(y.index_select(0, rows[age]), alphas[age], value=-1)
        v *= initial
        for age in reversed(range(depth)):
            beta = row_dot(y.index_select(0, rows[age]), v).mul_(weights[age])
            v.addcmul_(s.index_select(0, rows[age]), alphas[age] * ratios[age] - beta)
        return v


class AllPairs:
    """Any number of pairs, multiplied out as H = M·H₀·Mᵀ + C.

    M is the product of the Vᵀ, and C is what the formula gives for H₀ = 0. So H₀ can still change
    in each iteration, as in L-BFGS. With n unknowns this costs what n pairs would, in a few calls.
    """

    def __init__(self, space: BatchSpace) -> None:
        shape, like = (space.count, space.size, space.size), space.full(0.0)
        self.m, self.c = like.new_zeros(shape), like.new_zeros(shape)

    def add(self, which: Tensor, pair: Pair, held: Tensor) -> None:
        m, c = self.m, self.c
        begins = which & (held == 0)
        if begins.any():
            c.masked_fill_(begins.unsqueeze(-1), 0)
            m.masked_fill_(begins.unsqueeze(-1), 0).diagonal(0, -2, -1).add_(begins)
        # As row vectors. With s = y = 0 the other members' matrices stay as they are.
        s = pair.s.where(which, 0).unsqueeze(-2)
        y = (pair.y / pair.cosine).where(which, 0).unsqueeze(-2)
        m.addcmul_(s.mT, y @ m, value=-1)
        cy = y @ c
        along_s = row_dot(y, cy) + (pair.ratio / pair.cosine).where(which, 0).unsqueeze(-2)
        u = cy.addcmul_(s, along_s, value=-0.5)
        c.addcmul_(s.mT, u, value=-1).addcmul_(u.mT, s, value=-1)

    def apply(self, v: Tensor, initial: Tensor, held: Tensor) -> Tensor:
        """Hv, for the members that hold a pair."""
        v = v.unsqueeze(-2)
        return ((v @ self.m).mul_(initial.unsqueeze(-2)) @ self.m.mT + v @ self.c).squeeze(-2)

    def copy(self, which: Tensor, other: "AllPairs") -> None:
        """Give these members the other's pairs."""
        for mine, theirs in ((self.m, other.m), (self.c, other.c)):
            torch.where(which.unsqueeze(-1), theirs, mine, out=mine)


class RecentPairs:
    """`AllPairs` that forgets: pairs from a sharply curved start would keep the steps short.

    A pair cannot be taken out of the product. So a second product starts later, and takes the
    first one's place when it holds a generation of pairs. Most runs end before it is made.
    """

    def __init__(self, space: BatchSpace) -> None:
        self._space, self._older = space, AllPairs(space)
        self._younger: AllPairs | None = None
        self._calls = 0

    def add(self, which: Tensor, pair: Pair, held: Tensor) -> None:
        self._calls += 1  # no member has more pairs, so at first the host need not read
        if self._calls > _GENERATION and (is_old := which & (held >= _GENERATION)).any():
            self._younger = self._younger or AllPairs(self._space)
            age = held % _GENERATION
            if (succeeds := is_old & (age == 0) & (held > _GENERATION)).any():
                self._older.copy(succeeds, self._younger)
            self._younger.add(is_old, pair, age)
        self._older.add(which, pair, held)

    def apply(self, v: Tensor, initial: Tensor, held: Tensor) -> Tensor:
        return self._older.apply(v, initial, held)
