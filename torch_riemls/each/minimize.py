"""The public function and its arguments."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from .. import arguments, stopping
from ..space.names import NamedParameters
from .function import calling
from .loop import BatchLBFGS
from .objective import Objective
from .report import EachReport
from .space import BatchSpace
from .statuses import Limits, members_bar, warn_of_failures

# A sound member needs little more than one call for each iteration. One whose searches are all
# long, as at a kink, must not keep the others waiting for forty.
_DEFAULT_EVALUATIONS = 2000


def minimize_each(
    loss_fn: Callable[[], Tensor],
    params: Tensor | Iterable[Any],
    *,
    tolerance_grad: float | None = None,
    tolerance_change: float | None = None,
    max_iter: int | None = None,
    max_eval: int | None = None,
    stop: stopping.StoppingRule | None = None,
    history_size: int | None = None,
    maximize: bool = False,
    callback: Callable[[EachReport], Any] | None = None,
    progress: bool | None = None,
) -> EachReport:
    """Solve N independent problems at once, in place. Warns if some do not converge.

    Each problem, or *member*, has its own L-BFGS history, Wolfe search and ending. One call of
    `loss_fn` serves them all, so the run takes as many calls as its slowest member. However it
    ends, even by an exception, each member is at its last accepted point.

    Args:
        loss_fn: Returns the N losses as a tensor of the shape (N,), and does not call `backward`.
            Loss i may depend only on entry i of each parameter.
        params: Tensors whose first axis counts the problems. Each is plain, or a
            `geoopt.ManifoldParameter` on a native manifold. Frozen ones are left out.
        tolerance_grad: A member has converged when its gradient's 2-norm is at most this.
        tolerance_change: A member has converged when a step changes its loss or its point by less
            than this. With neither tolerance, it goes on until the dtype's precision is used up.
        max_iter: The most steps of one member. By default 1,000, unless `stop` is given.
        max_eval: The most calls of `loss_fn`. By default 2,000, unless `max_iter` or `stop` is
            given.
        stop: A stopping rule, such as `LossBelow(1e-6) | MaxTime(60)`. It ends each member for
            which it is met.
        history_size: The curvature pairs that each member keeps. By default a problem with at most
            32 unknowns keeps up to 100, and a larger one 32.
        maximize: Maximize each result of `loss_fn` instead.
        callback: Gets the report after each call in which a member has moved, while the parameters
            hold the accepted points. A true result ends the run, and a mask of the shape (N,)
            ends those members.
        progress: Whether to draw a bar. By default one appears after a second, in a terminal or
            a notebook.

    Raises:
        ValueError: If a loss depends on another member's parameters, as it does with BatchNorm,
            or if `loss_fn` changes the parameters. They are then as they were before the call.

    Examples:
        >>> import torch
        >>> x = torch.ones(3, requires_grad=True)
        >>> report = minimize_each(lambda: (x**2 - torch.tensor([4.0, 9.0, 16.0])) ** 2, [x])
        >>> report.converged.tolist(), x.detach().abs().round(decimals=4).tolist()
        ([True, True, True], [2.0, 3.0, 4.0])
    """
    arguments.function("loss_fn", loss_fn, "() -> losses")
    limits = Limits(stop, callback, max_iter)
    tolerances = (
        _tolerance("tolerance_grad", tolerance_grad),
        _tolerance("tolerance_change", tolerance_change),
    )
    if history_size is not None:  # no member can have more pairs than iterations
        history_size = min(arguments.count("history_size", history_size), limits.max_iter)
    if max_eval is not None:
        limits.max_eval = min(limits.max_eval, arguments.count("max_eval", max_eval))
    elif stop is None and max_iter is None:
        limits.max_eval = _DEFAULT_EVALUATIONS
    space = BatchSpace.of(NamedParameters(params))
    _refuse_adapted_manifolds(space)

    with (
        calling(loss_fn, space, limits.max_eval) as function,
        members_bar("minimize_each", space.count, progress) as bar,
    ):
        solver = BatchLBFGS(Objective(function, bool(maximize)), limits, history_size, *tolerances)
        try:
            report = solver.solve(bar)
        finally:
            function.space.write(solver.here.points.x)
        if function.remaining < 1 and stop is None and max_eval is None:
            function.refuse_if_lost()
    function.warn_of_trial_errors("minimize_each")
    warn_of_failures("minimize_each", report)
    return report


def _tolerance(name: str, value: float | None) -> float:
    """torch accepts a negative one, which is never met."""
    return 0.0 if value is None else arguments.number(name, value, low=-math.inf, ends="[]")


def _refuse_adapted_manifolds(space: BatchSpace) -> None:
    """The batched L-BFGS needs coordinates in which the metric is the dot product."""
    for part in space.parts:
        if not part.geometry.is_native:
            raise ValueError(
                f"{part.name} is on {type(part.manifold).__name__}, which minimize_each does not "
                "support: it is reached only through geoopt's own methods. Give each factor of a "
                "product its own parameter, use one curvature for all members and no subclass, or "
                "call minimize for each problem."
            )
