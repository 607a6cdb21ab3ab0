"""Conjugate gradients for Ax = b, with a symmetric A. The caller sums x, and stops them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

Operator = Callable[[Tensor], Tensor]

_CHANCE_OF_A_MISS = 1e-4


class Conjugate(NamedTuple):
    """The next iterate is x + (square/curvature)·direction. Numbers are as `inner` returns them."""

    direction: Tensor
    curvature: Any
    """⟨direction, A·direction⟩."""
    square: Any
    """⟨r, Pr⟩ for the residual r = b − Ax, before this step."""
    next_square: Any
    """The same after it."""


def conjugate_gradients(
    operator: Operator,
    b: Tensor,
    inner: Callable[[Tensor, Tensor], Any],
    precondition: Operator = lambda r: r,
    quotient: Callable[[Any, Any], Any] = lambda a, b: a / b if b else 0.0,
) -> Iterator[Conjugate]:
    """The steps from x = 0, without end (Nocedal and Wright, 2006, algorithm 5.3).

    Args:
        inner: Returns a float, or a tensor with one number for each problem of a batch.
        precondition: P, an approximate inverse of A.
        quotient: Divides two such results, and gives a finite factor for the entries of a vector.
    """
    residual, direction = b, precondition(b)
    square = inner(residual, direction)
    while True:
        image = operator(direction)
        curvature = inner(direction, image)
        residual = residual - quotient(square, curvature) * image
        scaled = precondition(residual)
        next_square = inner(residual, scaled)
        yield Conjugate(direction, curvature, square, next_square)
        direction = scaled + quotient(next_square, square) * direction
        square = next_square


def finite_quotient(a: Tensor, b: Tensor) -> Tensor:
    """Zero for a problem of a batch that has broken down."""
    return (a / b).nan_to_num_(0, 0, 0)


def least_residual(size: float) -> float:
    """If the residual of a random b falls to this share, A is almost surely semidefinite.

    While all curvatures are positive, b's part along a negative eigenvector cannot shrink. See
    Royer, O'Neill and Wright, Math. Program. 180, 2020.
    """
    return _CHANCE_OF_A_MISS / size**0.5
