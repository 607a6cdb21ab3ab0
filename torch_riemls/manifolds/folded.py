"""A manifold for weights whose axes are not arranged as it expects."""

import math
from typing import Any

import geoopt
from torch import Tensor


class Folded(geoopt.Manifold):
    """Weights of a given shape that lie on `base` once their axes are rearranged.

    By default a weight is seen as the matrix `weight.flatten(1)`, transposed if that is wide. This
    package's optimizers work on the rearranged tensor directly; the methods here serve geoopt's.

    Args:
        dim: Instead, only move this axis to the end.

    Attributes:
        matrix_shape: That of the rearranged tensor.
    """

    name = "Folded"
    reversible = False
    dim: int | None = None  # for those that an earlier release has pickled

    def __init__(
        self, base: geoopt.Manifold, shape: tuple[int, ...], dim: int | None = None
    ) -> None:
        super().__init__()
        self.base = base
        self.shape = tuple(shape)
        self.ndim = len(shape)
        rows, columns = shape[0], math.prod(shape[1:])
        self.wide = rows < columns
        self.matrix_shape: tuple[int, ...] = (columns, rows) if self.wide else (rows, columns)
        if dim is not None:
            self.dim = dim % self.ndim - self.ndim  # from the end, so that there may be a batch
            others = list(shape)
            moved = others.pop(self.dim)
            self.matrix_shape = (*others, moved)

    def fold(self, weight: Tensor) -> Tensor:
        if self.dim is not None:
            return weight.movedim(self.dim, -1)
        matrix = weight.flatten(1 - self.ndim)
        return matrix.mT if self.wide else matrix

    def unfold(self, matrix: Tensor) -> Tensor:
        """A view of the matrix with the weight's shape."""
        if self.dim is not None:
            return matrix.movedim(-1, self.dim)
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
        x, u, v = self.fold(x), self.fold(u), self.fold(u if v is None else v)
        if self.dim is not None:  # the weight holds many points, and geoopt sees it as one
            inner = self.base.inner(x, u, v, keepdim=True)
            return inner.sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)
        inner = self.base.inner(x, u, v)
        return inner.reshape(*inner.shape, *[1] * self.ndim) if keepdim else inner

    def _check_point_on_manifold(self, x: Tensor, **tolerances: float) -> Any:
        return self.base.check_point_on_manifold(self.fold(x), explain=True, **tolerances)

    def _check_vector_on_tangent(self, x: Tensor, u: Tensor, **tolerances: float) -> Any:
        x, u = self.fold(x), self.fold(u)
        return self.base.check_vector_on_tangent(x, u, explain=True, **tolerances)

    def extra_repr(self) -> str:
        return f"{self.base.name}, shape={self.shape}" + (
            "" if self.dim is None else f", dim={self.dim}"
        )
