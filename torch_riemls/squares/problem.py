"""Chooses the model for a fit, sets the solver up, and keeps what its error bars need."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from .. import arguments
from ..each.space import BatchSpace
from ..each.statuses import Limits
from ..linear.host import Array
from ..space.names import NamedParameters
from .dense import DenseModel
from .errors import Errors, analyse
from .iterative import IterativeModel
from .loop import LevenbergMarquardt
from .loss import Loss
from .report import Result
from .residuals import Residuals, evaluating

# With so few entries in each member, J takes about the memory of the residuals' own graph.
_ALWAYS_DENSE = 32
# The most entries of one member, and of all Jacobians together: for the steps, and for the errors.
_DENSE_STEPS, _DENSE_ERRORS = (500, 2**25), (5000, 2**27)
_MOST_PRINTED = 100


class Problem:
    """The user's arguments, checked."""

    def __init__(
        self,
        residual_fn: Callable[[], Tensor],
        params: Tensor | Iterable[Any],
        robust: str | None,
        scale: float,
        is_batch: bool,
    ) -> None:
        arguments.function("residual_fn", residual_fn, "() -> residuals")
        self._evaluating = partial(evaluating, residual_fn, Loss(robust, scale), is_batch)
        self._parameters = NamedParameters(params)
        self._space = BatchSpace.of(self._parameters, is_batch)
        self.count = self._space.count

    @contextmanager
    def solver(self, limits: Limits) -> Iterator[LevenbergMarquardt]:
        """However this context ends, the parameters are at the solver's accepted points."""
        with self._evaluating(self._space, limits.max_eval) as residuals:
            self._space = residuals.space
            model = DenseModel if _fits(residuals, _DENSE_STEPS) else IterativeModel
            solver = None
            try:
                solver = LevenbergMarquardt(residuals, model(residuals), limits)
                yield solver
            finally:
                self._space.write((solver.tangent.points if solver else residuals.start).x)

    def result(self, solver: LevenbergMarquardt) -> Result:
        """A dense Jacobian is kept. A larger one is made only if the errors are asked for."""
        residuals, model, size = solver.residuals, solver.model, solver.region.size
        x = solver.tangent.points.x
        errors = partial(analyse, solver.tangent, size, residuals.size, solver.is_solved)
        if not isinstance(model, DenseModel):
            later = partial(self._errors_later, errors, x, size)
            return Result(self._parameters, x, later, is_small=False)
        model = _linearized(residuals, x) if residuals.loss.is_robust else model
        now = partial(errors, model.upper, model.c, model.accuracy)
        return Result(self._parameters, x, now, is_small=self._space.size <= _MOST_PRINTED)

    def _errors_later(self, errors: Callable[..., Errors], x: Tensor, size: Array) -> Errors:
        space = self._space
        present = space.gather([param.detach() for param in space.params]).clone()
        try:
            with self._evaluating(space, np.inf) as residuals:
                if not _fits(residuals, _DENSE_ERRORS):
                    raise ValueError(
                        f"Errors need a dense Jacobian, and {space.size:,} entries with "
                        f"{residuals.first.numel():,} residuals are too many: the limits are "
                        f"{_DENSE_ERRORS[0]:,} entries and a product of {_DENSE_ERRORS[1]:,}."
                    )
                now = residuals.loss.size(residuals.at(x))
                if not np.allclose(now, size, residuals.eps**0.5, 0, equal_nan=True):
                    raise ValueError(
                        "residual_fn no longer gives the residuals that were fitted. Ask for the "
                        "errors of a large fit before its data change."
                    )
                model = _linearized(residuals, x)
                return errors(model.upper, model.c, model.accuracy)
        finally:
            space.write(present)


def _linearized(residuals: Residuals, x: Tensor) -> DenseModel:
    """With a robust loss's own curvature, as in SciPy, and not the steps' larger one."""
    model, values = DenseModel(residuals), residuals.at(x)
    if (is_finite := np.isfinite(residuals.loss.size(values))).any():
        model.update(is_finite, x, values, residuals.eps)
    return model


def _fits(residuals: Residuals, limits: tuple[int, int]) -> bool:
    size = residuals.space.size
    entries = size * residuals.space.count * max(residuals.size, size)
    return size <= _ALWAYS_DENSE or (size <= limits[0] and entries <= limits[1])
