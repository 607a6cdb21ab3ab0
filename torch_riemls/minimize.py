"""A whole run in one call."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from . import arguments, stopping
from .interop.autograd import has_reentrant_checkpoint
from .optimizers.base import LineSearchOptimizer
from .optimizers.lbfgs import RiemannianLBFGS
from .optimizers.trust_region import RiemannianTrustRegion
from .report import OptimizationWarning, Report, Status
from .stopping import StoppingRule
from .whole_runs import iteration_limit, progress_bar


class _Observer(StoppingRule):
    """Keeps the history, draws the bar and calls the callback, once after each iteration."""

    def __init__(self, callback: Callable[[Report], Any] | None, bar: "tqdm[Any]") -> None:
        self.history: list[Report] = []
        self._callback, self._bar = callback, bar

    def is_met(self, report: Report) -> bool:
        if report.iterations == len(self.history):
            return False
        self.history.append(dataclasses.replace(report, history=[]))
        if not self._bar.disable:
            text = f"loss {report.loss:.6g}, gradient {report.grad_norm:.1e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()
        return bool(self._callback and self._callback(self.history[-1]))

    def __repr__(self) -> str:
        return "the callback"


def minimize(
    loss_fn: Callable[[], Tensor],
    params: Tensor | Iterable[Any],
    *,
    method: type[LineSearchOptimizer] = RiemannianLBFGS,
    stop: StoppingRule | None = None,
    callback: Callable[[Report], Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Report:
    """Minimize `loss_fn()` over the parameters, in place. Warns if it does not converge.

    Args:
        loss_fn: Returns the loss, and does not call `backward`.
        params: The tensors to change, or groups of them.
        method: One of the optimizer classes; `options` go to it.
        stop: Replaces the default limit of 1,000 iterations; if it sets no count, the limit is
            100,000. Convergence always ends the run.
        callback: Gets the report after each iteration, while the parameters hold the new point.
            A true result ends the run.
        progress: Whether to draw a bar. By default one appears after a second, in a terminal or
            a notebook.

    Returns:
        The report, with its `history`.

    Examples:
        >>> import geoopt, torch
        >>> x = geoopt.ManifoldParameter(torch.tensor([0.6, 0.8]), manifold=geoopt.Sphere())
        >>> report = minimize(lambda: x[0], [x])
        >>> report.converged, round(report.loss, 5)
        (True, -1.0)
    """
    if not (isinstance(method, type) and issubclass(method, LineSearchOptimizer)):
        raise ValueError(f"method must be an optimizer class, such as RiemannianCG, not {method!r}")
    stop = None if stop is None else stopping.checked(stop)
    options.setdefault("max_iter", iteration_limit(stop))

    if callback is not None:
        arguments.function("callback", callback, "(report) -> None or bool")
    needs_plain_backward: bool | None = None

    def closure() -> Tensor:
        nonlocal needs_plain_backward
        loss = loss_fn()
        if not (isinstance(loss, Tensor) and loss.numel() == 1):
            raise ValueError(f"loss_fn must return the loss as one scalar tensor, not {loss!r}")
        if not (loss.requires_grad and trainable):
            if loss.isfinite() and trainable:
                raise ValueError("The result of loss_fn does not depend on a trainable parameter.")
        elif not issubclass(method, RiemannianTrustRegion):  # which keeps the gradient's graph
            if needs_plain_backward is None:
                needs_plain_backward = has_reentrant_checkpoint(loss)
            loss.backward(inputs=None if needs_plain_backward else trainable)
        return loss

    with progress_bar(progress, desc=method.__name__) as bar:
        observer = _Observer(callback, bar)
        rule = observer if stop is None else observer | stop
        params = [params] if isinstance(params, Tensor) else params
        optimizer = method(params, stop=rule, **options)
        trainable = [p for g in optimizer.param_groups for p in g["params"] if p.requires_grad]
        optimizer.step(closure)

    report = optimizer.report
    report.history = observer.history
    if report.status in (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.MAX_TIME):
        warnings.warn(
            f"minimize did not converge: {report.message}, with the gradient's norm at "
            f"{report.grad_norm:.3g}. Pass a larger budget as stop=, or a goal such as "
            "GradientNormBelow.",
            OptimizationWarning,
            stacklevel=2,
        )
    return report
