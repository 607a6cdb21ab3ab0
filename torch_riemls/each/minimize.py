"""The public function: its arguments, its progress bar and its warning."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import arguments, stopping
from ..evaluate.autograd import refuse_dependence_on_basis
from ..evaluate.replay import Replay
from ..report import OptimizationWarning, Status
from ..space.parameters import check_supported
from ..whole_runs import iteration_limit, progress_bar
from .endings import Settings
from .loop import Run
from .objective import Iterates, LossFunction, Objective
from .report import EachReport
from .space import BatchSpace, Part

# A sound member needs little more than one call for each iteration. One whose searches are all
# long, as at a kink, must not keep the others waiting for forty.
_DEFAULT_EVALUATIONS = 2000

_BUDGET_ADVICE = "pass a larger budget, or a tolerance"
_ADVICE = {
    Status.NON_FINITE: "the loss or the gradient is NaN or infinite at the start",
    Status.SEARCH_FAILED: "the gradient may be wrong, or the loss non-smooth, unbounded or noisy",
    Status.STEP_TOO_SMALL: "the loss may have a kink here, be noisy, or press on a hyperbolic wall",
    Status.MAX_ITERATIONS: _BUDGET_ADVICE,
    Status.MAX_EVALUATIONS: _BUDGET_ADVICE,
    Status.MAX_TIME: _BUDGET_ADVICE,
}


def minimize_each(
    loss_fn: Callable[[], Tensor],
    params: Tensor | Iterable[Tensor],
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
            `geoopt.ManifoldParameter` on a tuned manifold. Frozen ones are left out.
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
        ValueError: If a loss depends on another member's parameters, as it does with BatchNorm.

    Examples:
        >>> import torch
        >>> x = torch.ones(3, requires_grad=True)
        >>> report = minimize_each(lambda: (x**2 - torch.tensor([4.0, 9.0, 16.0])) ** 2, [x])
        >>> report.converged.tolist(), x.detach().abs().round(decimals=4).tolist()
        ([True, True, True], [2.0, 3.0, 4.0])
    """
    arguments.function("loss_fn", loss_fn, "() -> losses")
    if callback is not None:
        arguments.function("callback", callback, "(report) -> None or bool")
    stop = None if stop is None else stopping.checked(stop)
    settings = Settings(
        tolerance_grad=_tolerance("tolerance_grad", tolerance_grad),
        tolerance_change=_tolerance("tolerance_change", tolerance_change),
        max_iter=_iteration_limit(max_iter, stop),
        history_size=None
        if history_size is None
        else arguments.count("history_size", history_size),
        stop=stop,
        callback=callback,
    )
    budget = _evaluation_limit(max_eval, max_iter, stop)
    params, names = _trainable(params)

    # The outer context turns autograd back on even if Ctrl-C cuts the inner one's exit short.
    with (
        torch.set_grad_enabled(torch.is_grad_enabled()),
        Replay(params[0].device, []) as replay,
        _bar(len(params[0]), progress) as bar,
    ):
        replay.randomness.reseed_kernels()
        replay.randomness.is_idle_between_calls = True
        parts = [Part(param, name) for param, name in zip(params, names, strict=True)]
        function = LossFunction(loss_fn, params[0], replay, budget)
        objective, start = _begin(function, parts, bool(maximize))
        run = Run(objective, start, settings, replay)
        try:
            report = run.solve(lambda finished: _show(bar, finished, function.evaluations))
        finally:
            objective.space.write(run.here.points.x)
    has_default_budget = stop is None and max_eval is None
    objective.refuse_unsound_run(has_default_budget and function.remaining < 1)
    if objective.trial_error:
        warnings.warn(
            f"minimize_each: loss_fn raised {objective.trial_error} at a trial point, so that step "
            "was shortened. Finding the member takes many calls; return NaN for it to spare them.",
            OptimizationWarning,
            stacklevel=2,
        )
    _warn_of_failures(report)
    return report


def _tolerance(name: str, value: float | None) -> float:
    """torch accepts a negative one, which is never met."""
    return 0.0 if value is None else arguments.number(name, value, low=-math.inf, ends="[]")


def _iteration_limit(max_iter: int | None, stop: stopping.StoppingRule | None) -> int:
    if max_iter is None:
        return iteration_limit(stop)
    return arguments.count("max_iter", max_iter, least=0)


def _evaluation_limit(
    max_eval: int | None, max_iter: int | None, stop: stopping.StoppingRule | None
) -> float:
    if max_eval is None and max_iter is None and stop is None:
        return _DEFAULT_EVALUATIONS
    limit = stopping.count_limit(stop, stopping.MaxEvaluations)
    return limit if max_eval is None else min(limit, arguments.count("max_eval", max_eval))


def _trainable(params: Tensor | Iterable[Tensor]) -> tuple[list[Tensor], list[str]]:
    """The parameters that can move, checked, and their names for messages."""
    given = [params] if isinstance(params, Tensor) else list(params)
    for param in given:
        if not isinstance(param, Tensor):
            raise ValueError(
                f"params must hold tensors, not a {type(param).__name__}. minimize_each takes no "
                "parameter groups: each problem finds its own step."
            )
    indices = [i for i, param in enumerate(given) if param.requires_grad and param.numel()]
    params, names = [given[i] for i in indices], [f"Parameter {i}" for i in indices]
    if not params:
        raise ValueError("No parameter can move: each is empty, or has requires_grad=False.")
    for param, name in zip(params, names, strict=True):
        if not param.is_leaf:
            raise ValueError(
                f"{name} is computed from other tensors, so it cannot be optimized. Pass those, or "
                "make it a parameter with detach().clone().requires_grad_()."
            )
        if not param.ndim or len(param) != len(params[0]):
            other = "" if param is params[0] else f" and {names[0]} {tuple(params[0].shape)}"
            raise ValueError(
                f"The first axis of every parameter must count the problems, but {name} has the "
                f"shape {tuple(param.shape)}{other}. Give each problem its own copy. If they "
                "share a parameter they are one problem, for minimize."
            )
    check_supported(params, names)
    return params, names


def _begin(function: LossFunction, parts: list[Part], maximize: bool) -> tuple[Objective, Iterates]:
    """The first call. The parameters that get a gradient from it are the ones that move."""
    for part in parts:
        part.param.copy_(part.unflatten(part.start))
    losses = function.losses()
    gradients = function.gradients(losses, [part.param for part in parts])
    used = [index for index, gradient in enumerate(gradients) if gradient is not None]
    if not used:
        raise ValueError("The result of loss_fn does not depend on a trainable parameter.")
    params, names = zip(*((part.param, part.name) for part in parts), strict=True)
    refuse_dependence_on_basis(params, gradients, names, losses.detach().nan_to_num(0, 0, 0).norm())
    space = BatchSpace([parts[index] for index in used], losses.dtype)
    objective = Objective(function, space, losses.dtype, maximize)
    return objective, objective.read(space.start(), losses, [gradients[index] for index in used])


def _bar(count: int, progress: bool | None) -> "tqdm[Any]":
    # With `miniters=0` it is redrawn even while no member finishes.
    return progress_bar(progress, desc="minimize_each", total=count, unit=" problems", miniters=0)


def _show(bar: "tqdm[Any]", finished: int, evaluations: int) -> None:
    if not bar.disable:
        bar.set_postfix_str(f"{evaluations} evaluations", refresh=False)
        bar.update(finished - bar.n)


def _warn_of_failures(report: EachReport) -> None:
    """A member that the user's own callback or rule has stopped is no failure."""
    if (report.converged | report.has_status(Status.STOPPED)).all():
        return
    counts = Counter(status for status in report.status if status in _ADVICE)
    reasons = "; ".join(f"{n} {status} ({_ADVICE[status]})" for status, n in counts.most_common())
    warnings.warn(
        f"minimize_each: {counts.total()} of {len(report.loss)} problems did not converge: "
        f"{reasons}. Each is at its last accepted point. report.status says which they are.",
        OptimizationWarning,
        stacklevel=3,
    )
