"""Steepest descent and conjugate gradients."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from .. import arguments
from ..directions.base import Direction
from ..directions.conjugate import BETAS, Conjugate
from ..directions.momentum import Momentum
from ..linesearch import Armijo, StochasticArmijo, StrongWolfe
from ..space.product import Space
from .base import Options, loop_options
from .full_batch import FullBatchOptimizer


class RiemannianGD(FullBatchOptimizer):
    """Steepest descent: x₊ = retract(x, −t·P·grad f), by default with `Armijo`.

    One `step` is one iteration, so with `StochasticArmijo` it trains on mini-batches. See
    `LineSearchOptimizer` for the options.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        super().__init__(params, defaults, Armijo(), **options)

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        search = self.line_search
        momentum = search.momentum if isinstance(search, StochasticArmijo) else 0.0
        return Momentum(momentum) if momentum else Direction()

    def method_name(self) -> str:
        return "RiemannianGD"


class RiemannianCG(FullBatchOptimizer):
    """Nonlinear conjugate gradients: d₊ = −P·grad f + β·T(d), by default with `StrongWolfe`.

    It restarts whenever a direction does not descend or the batch changes. See
    `LineSearchOptimizer` for the remaining options.

    Args:
        beta: `"fletcher_reeves"`, `"polak_ribiere"` (never negative), `"hestenes_stiefel"`,
            `"dai_yuan"` or `"hager_zhang"`.
        restart_every: Also restart after this many iterations.
        restart_overlap: Also restart if |⟨g₊, T(g)⟩| is at least this share of ‖g₊‖². Powell
            (1977) suggests 0.2; Fletcher-Reeves and Dai-Yuan gain most from it.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        beta: str = "polak_ribiere",
        restart_every: int | None = None,
        restart_overlap: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        if restart_every is not None:
            restart_every = arguments.count("restart_every", restart_every)
        if restart_overlap is not None:
            restart_overlap = arguments.number("restart_overlap", restart_overlap)
        own = {
            "beta": arguments.choice("beta", beta, BETAS),
            "restart_every": restart_every,
            "restart_overlap": restart_overlap,
        }
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        super().__init__(params, defaults, StrongWolfe(c2=0.1), own, **options)

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        own = self._arguments
        return Conjugate(own["beta"], own["restart_every"], own["restart_overlap"])

    def method_name(self) -> str:
        return "RiemannianCG"
