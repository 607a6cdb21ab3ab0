"""Newton's method in a trust region."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from .. import arguments
from ..directions.base import Direction
from ..evaluate.calls import Calls, Closure
from ..evaluate.graph import GradientGraph
from ..linesearch import StrongWolfe
from ..report import Ending
from ..solve.outer_loop import Method
from ..solve.state import SolverState
from ..solve.trust_region import Newton, NewtonMemory
from ..space.blocks import real_size
from ..space.face import check_bounds_are_supported
from ..space.product import Space
from .base import Options, loop_options
from .full_batch import FullBatchOptimizer
from .groups import Groups

# For each choice of `subproblem`, the most entries for which the whole Hessian is formed.
_MOST_DENSE = {"auto": 100, "exact": math.inf, "cg": 0}
_MOST_EXACT = 5000


class RiemannianTrustRegion(FullBatchOptimizer):
    """Newton's method in a trust region (Absil, Baker and Gallivan, 2007).

    Each step s minimizes ⟨grad f, s⟩ + ½⟨s, Hess f[s]⟩ within a scaled radius, which grows while
    the loss falls as predicted. It leaves saddles, and converges only where it finds no negative
    curvature. With `line_search`, it searches along the Newton direction instead.

    Products with the Hessian are exact under `minimize`, and with a closure that returns the loss
    without calling `backward`. Otherwise they are differences of gradients, which cost
    evaluations. See `LineSearchOptimizer` for the remaining options.

    Args:
        lr: Scales the first radius.
        subproblem: `"exact"` forms the whole Hessian, for at most 5,000 entries. `"cg"` runs
            truncated conjugate gradients in the memory of a few vectors. `"auto"` is the first for
            up to 100 entries.

    Examples:
        >>> import torch
        >>> x = torch.nn.Parameter(torch.zeros(()))  # on a maximum, where the gradient is zero
        >>> optimizer = RiemannianTrustRegion([x])
        >>> _ = optimizer.step(lambda: (x**2 - 1) ** 2)
        >>> optimizer.report.converged, round(abs(x.item()), 5)
        (True, 1.0)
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
        subproblem: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        own = {
            "subproblem": arguments.choice("subproblem", subproblem, _MOST_DENSE),
            "searches": options.get("line_search") is not None,
        }
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        # The default search serves only where the Hessian cannot, along the gradient.
        super().__init__(params, defaults, StrongWolfe(), own, **options)

    def check_parameters(self, params: list[Tensor], names: list[str]) -> None:
        super().check_parameters(params, names)
        size = sum(map(real_size, params))
        if self._arguments["subproblem"] == "exact" and size > _MOST_EXACT:
            raise ValueError(
                f'subproblem="exact" takes at most {_MOST_EXACT:,} entries, not {size:,}. '
                'Use subproblem="cg", which forms no matrix.'
            )

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        check_bounds_are_supported(space)
        return NewtonMemory()

    def method_name(self) -> str:
        return "RiemannianTrustRegion"

    def make_method(self, state: SolverState, calls: Calls) -> Method:
        memory, graph, own = state.direction, calls.closure, self._arguments
        assert isinstance(memory, NewtonMemory) and isinstance(graph, GradientGraph)
        newton = Newton(memory, graph, _MOST_DENSE[own["subproblem"]], own["searches"])
        return Method(newton.iterate, newton.confirm, has_burn_in=False)

    def _run_with_closure(
        self, closure: Closure | None, groups: Groups, run: Callable[[Calls, Groups], Ending]
    ) -> Calls:
        assert closure is not None
        graph = GradientGraph(closure, groups.params)
        try:
            return super()._run_with_closure(graph, groups, run)
        finally:
            graph.release()

    def _begin_step(self, closure: Closure | None) -> Groups:
        if closure is None:
            raise ValueError(
                "RiemannianTrustRegion must evaluate the loss to learn its curvature: call "
                "step(closure), with a closure that computes the loss and returns it."
            )
        return super()._begin_step(closure)
