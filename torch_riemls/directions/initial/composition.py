"""Combines a candidate K with a preconditioner P, so that K learns only what P leaves."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...space.iterate import Iterate
from ..history import Operator
from .candidate import Candidate

# P counts as diagonal if its diagonal reproduces it to this relative error.
_DIAGONAL = 1e-4


def is_diagonal(p: Operator, y: Tensor) -> bool:
    """Judged by its image of y."""
    image = p(y)
    return bool((p(torch.ones_like(y)) * y - image).abs_().amax() <= _DIAGONAL * image.abs().amax())


class Composition(NamedTuple):
    """M = P^½·K·P^½ if P is diagonal, as the groups' rates are. That is K in rescaled variables.

    The root of any other P is unknown. Then M = K^½·P·K^½, with K fitted to the pairs (s, Py),
    which comes to the same where the two commute.
    """

    candidate: Candidate
    here: Iterate
    p: Operator | None
    is_diagonal: bool

    def __call__(self, v: Tensor) -> Tensor:
        """Mv, as a new tensor."""
        k, here, p = self.candidate.apply, self.here, self.p
        if p is None:
            return k(here, v)
        if self.is_diagonal:
            root = p(torch.ones_like(v)).abs().sqrt_()
            return k(here, root * v).mul_(root)
        return k(here, p(k(here, v, root=True)), root=True)

    def fit(self, batches: list[Tensor]) -> bool:
        p = self.p
        return self.candidate.fit(self.here, lambda: self._seen_by_k(p, batches) if p else batches)

    def _seen_by_k(self, p: Operator, batches: Iterable[Tensor]) -> Iterator[Tensor]:
        for s, y in batches:
            if self.is_diagonal:
                root = p(torch.ones_like(y[0])).abs().sqrt_()
                pairs = torch.stack([(s / root).masked_fill_(root == 0, 0), y * root])
            else:
                pairs = torch.stack([s, torch.stack([p(v) for v in y])])
                if ((pairs == 0).all(0) & (y != 0)).any():
                    raise torch.linalg.LinAlgError("P holds entries fixed that K would move.")
            yield normalize(pairs, dim=-1, eps=0)
