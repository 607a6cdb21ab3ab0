"""A matrix manifold for weights that are not tall matrices."""

import math
from typing import Any

import geoopt
from torch import Tensor


class Folded(geoopt.Manifold):
    """Weights of a given shape that lie on `base` once they are seen as a tall matrix.

    The matrix is `weight.flatten(1)`, transposed if that is wide. This package's optimizers work
    on the matrix directly; the methods here serve geoopt's own.
    """

    name = "Folded"
    reversible = False

    def __init__(self, base: geoopt.Manifold, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.base = base
        self.shape = tuple(shape)
        self.ndim = len(shape)
        rows, columns = shape[0], math.prod(shape[1:])
        self.wide = rows < columns
        self.matrix_shape = (columns, rows) if self.wide else (rows, columns)

    def fold(self, weight: Tensor) -> Tensor:
        matrix = weight.flatten(1 - self.ndim)
        return matrix.mT if self.wide else matrix

    def unfold(self, matrix: Tensor) -> Tensor:
        """A view of the matrix with the weight's shape."""
        return (matrix.mT if self.wide else matrix).unflatten(-1, self.shape[1:])

    def _apply_base(self, method: str, *weights: Tensor) -> Tensor:
        return self.unfold(getattr(self.base, method)(*map(self.fold, weights)))

    def projx(self, x: Tensor) -> Tensor:
        return self._apply_base("projx", x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._apply_base("proju", x, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._apply_base("egrad2rgrad", x, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._apply_base("retr", x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._apply_base("expmap", x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._apply_base("transp", x, y, v)

    def transp_follow_retr(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self._apply_base("transp_follow_retr", x, u, v)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        return self.retr(x, u), self.transp_follow_retr(x, u, v)

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Any:
        inner = self.base.inner(self.fold(x), self.fold(u), self.fold(u if v is None else v))
        return inner.reshape(*inner.shape, *[1] * self.ndim) if keepdim else inner

    def _check_point_on_manifold(self, x: Tensor, **tolerances: float) -> Any:
        return self.base.check_point_on_manifold(self.fold(x), explain=True, **tolerances)

    def _check_vector_on_tangent(self, x: Tensor, u: Tensor, **tolerances: float) -> Any:
        x, u = self.fold(x), self.fold(u)
        return self.base.check_vector_on_tangent(x, u, explain=True, **tolerances)

    def extra_repr(self) -> str:
        return f"{self.base.name}, shape={self.shape}"
