"""What a fit returns: a report that also has the error bars."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..each.report import EachReport
from ..linear.host import beside, norm
from ..report import Report
from ..space.names import NamedParameters
from .errors import Errors

_STRONG_CORRELATION, _MOST_CORRELATIONS = 0.7, 10


class Result:
    """The fitted values and their errors. Later changes of the parameters do not affect it.

    Args:
        analyse: Is called when the errors are first needed.
        is_small: Whether printing may ask for them.
    """

    def __init__(
        self, parameters: NamedParameters, x: Tensor, analyse: Callable[[], Errors], is_small: bool
    ) -> None:
        self.parameters, self.x, self._analyse = parameters, x, analyse
        self.is_small = is_small

    @cached_property
    def errors(self) -> Errors:
        return self._analyse()

    def covariance(self, absolute: bool) -> Tensor:
        root = self.errors.scaled_root(absolute)
        return beside(self.x, root @ root.swapaxes(1, 2))

    def standard_errors(self, absolute: bool) -> Any:
        return self.parameters.like_given(beside(self.x, norm(self.errors.scaled_root(absolute))))


@dataclass
class Fit(Report):
    """The `Report` of `least_squares`, with error bars. Up to 100 entries print as a table.

    Both methods take `absolute`, which is `curve_fit`'s `absolute_sigma`. Pass `True` if each
    residual is divided by its known standard deviation. Otherwise their common deviation is
    estimated from the fit. Both raise a `ValueError` that says why, if the errors are undefined.
    """

    _result: Result = field(kw_only=True, repr=False, compare=False)

    def covariance(self, absolute: bool = False) -> Tensor:
        """(JᵀJ)⁻¹·Σr²/(m − n), for the entries in the order of `parameters_to_vector`.

        A complex entry counts as two. One that is frozen or on a bound has a row of zeros. On a
        manifold the inverse is taken on the tangent space, and n is its dimension.
        """
        self._refuse_undefined(absolute)
        with_frozen = self._result.parameters.with_frozen
        return with_frozen(with_frozen(self._result.covariance(absolute)[0]).T)

    def standard_errors(self, absolute: bool = False) -> Any:
        """A tensor like each parameter: in a list, or in a dict if they were named."""
        self._refuse_undefined(absolute)
        return self._result.standard_errors(absolute)

    def _refuse_undefined(self, absolute: bool) -> None:
        if reason := self._why_undefined(absolute):
            raise ValueError(reason)

    def _why_undefined(self, absolute: bool) -> str:
        errors, parameters = self._result.errors, self._result.parameters
        if not errors.is_at_minimum:
            return f"There are no errors, since the fit has not reached a minimum ({self.message})."
        if errors.is_undetermined.any():
            x = self._result.x
            names = parameters.describe(beside(x, errors.is_undetermined[0]))
            return (
                f"The data do not determine {names}: the "
                "residuals do not depend on them, alone or in some combination. Remove the "
                "redundancy, fix an entry by equal bounds in a Box, or add a prior as a residual."
                + (x.dtype is torch.float32)
                * " If the model has none, fit in float64, or centre the data."
            )
        if not (absolute or errors.freedom > 0):
            return (
                "The noise cannot be estimated, since there are no more residuals than parameters. "
                "Divide each by its known deviation, and pass absolute=True."
            )
        return ""

    def __str__(self) -> str:
        result = self._result
        lines = [f"{self.status}: {self.message}"]
        counts = (
            f"loss {self.loss:.10g}, {self.iterations} iterations, {self.evaluations} evaluations"
        )
        if not result.is_small:
            return f"{lines[0]}\n  {counts}"
        errors, names = result.errors, _entry_names(result.parameters)
        values = result.x[0].tolist(), norm(errors.scaled_root(False)[0]).tolist()
        cells = [_with_error(*pair) for pair in zip(*values, strict=True)]
        widths = [max(map(len, column)) for column in (names, *zip(*cells, strict=True))]
        for name, (value, error), is_on_bound in zip(
            names, cells, errors.is_on_bound[0], strict=True
        ):
            error = "(on its bound)" if is_on_bound else f"± {error}"
            lines.append(f"  {name:<{widths[0]}}  {value:>{widths[1]}} {error}")
        if np.isfinite(errors.deviation):
            chi = f"reduced χ² {errors.deviation[0] ** 2:.4g}"
            lines.append(f"  {chi}, with {errors.freedom[0]} degrees of freedom")
        lines.append(f"  {counts}")
        if correlations := _strong_correlations(errors, names):
            lines += ["strong correlations:", *correlations]
        return "\n".join([*lines, self._why_undefined(False)]).rstrip()


@dataclass(eq=False, repr=False)
class Fits(EachReport):
    """The `EachReport` of `least_squares_each`, with the error bars of `Fit` for each member.

    An error that is undefined is NaN. Printing the report counts the reasons.
    """

    _result: Result

    def covariance(self, absolute: bool = False) -> Tensor:
        """Of the shape (N, n, n), over each member's entries in the trainable parameters."""
        return self._result.covariance(absolute)

    def standard_errors(self, absolute: bool = False) -> Any:
        """A tensor like each parameter: in a list, or in a dict if they were named."""
        return self._result.standard_errors(absolute)

    def __repr__(self) -> str:
        lines = [super().__repr__()]
        if self._result.is_small:
            errors = self._result.errors
            undetermined = errors.is_undetermined & errors.is_at_minimum[:, None]
            names = _entry_names(self._result.parameters, first_axis=1)
            names = [names[j] for j in np.flatnonzero(undetermined.any(0))]
            reasons = {
                "are not at a minimum": ~errors.is_at_minimum,
                f"do not determine some of {', '.join(names)}": undetermined.any(-1),
                "have no more residuals than parameters": errors.freedom <= 0,
            }
            lines += [
                f"  no errors: {int(m.sum()):,} {why}" for why, m in reasons.items() if m.any()
            ]
        return "\n".join(lines)


def _entry_names(parameters: NamedParameters, first_axis: int = 0) -> list[str]:
    names = []
    for key, param in zip(parameters.trainable_keys, parameters.trainable, strict=True):
        shape, base = param.shape[first_axis:], key if isinstance(key, str) else f"params[{key}]"
        parts = (".real", ".imag") if param.is_complex() else ("",)
        for *index, part in product(*map(range, shape), parts):
            names.append(f"{base}{index if shape.numel() > 1 else ''}{part}")
    return names


def _with_error(value: float, error: float) -> tuple[str, str]:
    """The error has two digits, and the value ends at the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}", "0" if error == 0 else "?"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    first = int(f"{max(abs(value), error):e}".partition("e")[2])
    last = max(last, first - 15)
    if -3 <= first < 6 and -8 <= last <= 0:
        return f"{value:.{-last}f}", f"{error:.{-last}f}"
    first = int(f"{value:e}".partition("e")[2])
    return f"{value:.{max(first - last, 0)}e}", f"{error:.1e}"


@np.errstate(invalid="ignore")
def _strong_correlations(errors: Errors, names: list[str]) -> list[str]:
    rows = errors.root[0] / norm(errors.root[0])[:, None]
    matrix = (rows @ rows.T).tolist()
    pairs = [
        (i, j)
        for i, j in combinations(range(len(names)), 2)
        if abs(matrix[i][j]) >= _STRONG_CORRELATION
    ]
    pairs.sort(key=lambda pair: -abs(matrix[pair[0]][pair[1]]))
    return [f"  {matrix[i][j]:+.3f}  {names[i]}, {names[j]}" for i, j in pairs[:_MOST_CORRELATIONS]]
