"""Chooses the model for a fit, sets the solver up, and keeps what its error bars need."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from .. import arguments
from ..each.space import BatchSpace, Points
from ..each.statuses import Limits
from ..space.names import NamedParameters
from .errors import Errors
from .face import Face
from .loop import LevenbergMarquardt
from .loss import Loss
from .models import DenseModel, Factor, IterativeModel
from .report import Result
from .residuals import Residuals, evaluating
from .rows import Array, norm, read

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
        self._evaluating = partial(evaluating, residual_fn, is_batch)
        self._loss = Loss(robust, scale)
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
                solver = LevenbergMarquardt(residuals, model(residuals), self._loss, limits)
                yield solver
            finally:
                self._space.write((solver.points if solver else residuals.start).x)

    def result(self, solver: LevenbergMarquardt) -> Result:
        """A dense Jacobian is kept. A larger one is made only if the errors are asked for."""
        points, residuals, model = solver.points, solver.residuals, solver.model
        face = Face(self._space, points)
        analyse = partial(Errors.at, face, solver.region.size, residuals.size, solver.is_solved)
        if not isinstance(model, DenseModel):
            later = partial(self._errors_later, analyse, points, solver.region.size)
            return Result(self._parameters, points.x, later, is_small=False)
        factor = self._factor(residuals, points) if self._loss.is_robust else model.factor
        is_small = self._space.size <= _MOST_PRINTED
        return Result(self._parameters, points.x, partial(analyse, factor), is_small)

    def _factor(self, residuals: Residuals, points: Points) -> Factor:
        """With a robust loss's own curvature, as in SciPy, and not the steps' larger one."""
        model, values = DenseModel(residuals), residuals.at(points.x)
        weighted = self._loss.weighted(values.detach(), residuals.eps)
        model.update(np.isfinite(read(norm(values.detach()))[0]), points, values, *weighted)
        return model.factor

    def _errors_later(
        self, analyse: Callable[[Factor], Errors], points: Points, size: Array
    ) -> Errors:
        space = self._space
        present = space.gather(space.params)
        try:
            with self._evaluating(space, np.inf) as residuals:
                if not _fits(residuals, _DENSE_ERRORS):
                    raise ValueError(
                        f"Errors need a dense Jacobian, and {space.size:,} entries with "
                        f"{residuals.first.numel():,} residuals are too many: the limits are "
                        f"{_DENSE_ERRORS[0]:,} entries and a product of {_DENSE_ERRORS[1]:,}."
                    )
                (now,) = read(self._loss.size(residuals.at(points.x).detach()))
                if not np.allclose(now, size, residuals.eps**0.5, 0, equal_nan=True):
                    raise ValueError(
                        "residual_fn no longer gives the residuals that were fitted. Ask for the "
                        "errors of a large fit before its data change."
                    )
                return analyse(self._factor(residuals, points))
        finally:
            space.write(present)


def _fits(residuals: Residuals, limits: tuple[int, int]) -> bool:
    size = residuals.space.size
    entries = size * residuals.space.count * max(residuals.size, size)
    return size <= _ALWAYS_DENSE or (size <= limits[0] and entries <= limits[1])
