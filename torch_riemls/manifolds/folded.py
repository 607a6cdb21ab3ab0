"""A manifold for weights whose axes or size are not those that it expects."""

import math
from typing import Any

import geoopt
from torch import Tensor


class Folded(geoopt.Manifold):
    """Weights of a given shape that lie on `base` once they are rearranged and divided by `scale`.

    By default a weight is seen as the matrix `weight.flatten(1)`, transposed if that is wide.

    The metric is scale² times the base's. So points, tangent vectors and Euclidean gradients are
    all folded alike, and only an inner product of folded vectors needs a factor. This package's
    optimizers work on folded tensors directly; the other methods here serve geoopt's.

    Args:
        dim: Instead, move these axes to the end, where they make one vector.
        blocks: Cut the first axis into this many equal blocks, and rearrange each on its own.

    Attributes:
        matrix_shape: That of the folded tensor.
    """

    name = "Folded"
    reversible = False
    dim: int | tuple[int, ...] | None = None
    blocks = 1
    scale = 1.0

    def __init__(
        self,
        base: geoopt.Manifold,
        shape: tuple[int, ...],
        dim: int | tuple[int, ...] | None = None,
        blocks: int = 1,
        scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.base, self.shape, self.blocks, self.scale = base, tuple(shape), blocks, scale
        self.dim, self.ndim = dim, len(shape)
        block = (shape[0] // blocks, *shape[1:])
        rows, columns = block[0], math.prod(block[1:])
        self.wide = rows < columns
        folded: tuple[int, ...] = (columns, rows) if self.wide else (rows, columns)
        if dim is not None:
            others = (block[axis] for axis in range(-self.ndim, 0) if axis not in self.vector_axes)
            folded = (*others, math.prod(block[axis] for axis in self.vector_axes))
        self.matrix_shape = folded if blocks == 1 else (blocks, *folded)

    @property
    def vector_axes(self) -> tuple[int, ...]:
        """Those of `dim`, counted from the end, so that a tensor may have leading axes."""
        axes = (self.dim,) if isinstance(self.dim, int) else self.dim or ()
        return tuple(sorted(axis % self.ndim - self.ndim for axis in axes))

    @property
    def folding(self) -> tuple[Any, ...]:
        """Equal for two manifolds that fold their weights alike."""
        return self.shape, self.vector_axes, self.blocks, self.scale

    def fold(self, weight: Tensor) -> Tensor:
        """The tensor as the base sees it. It may be a view or a copy."""
        if self.scale != 1:
            weight = weight / self.scale
        if self.blocks > 1:
            weight = weight.unflatten(-self.ndim, (self.blocks, -1))
        if axes := self.vector_axes:
            return weight.movedim(axes, tuple(range(-len(axes), 0))).flatten(-len(axes))
        matrix = weight.flatten(1 - self.ndim)
        return matrix.mT if self.wide else matrix

    def unfold(self, folded: Tensor) -> Tensor:
        weight = self.as_blocks(folded if self.scale == 1 else folded * self.scale)
        return weight if self.blocks == 1 else weight.flatten(-self.ndim - 1, -self.ndim)

    def as_blocks(self, folded: Tensor) -> Tensor:
        """A view with the weight's axes, after one for the blocks if there are any. Not scaled."""
        block = (self.shape[0] // self.blocks, *self.shape[1:])
        if axes := self.vector_axes:
            vectors = folded.unflatten(-1, [block[axis] for axis in axes])
            return vectors.movedim(tuple(range(-len(axes), 0)), axes)
        return (folded.mT if self.wide else folded).unflatten(-1, block[1:])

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
        # The weight may hold many points of the base, and geoopt sees it as one.
        inner = self.base.inner(x, u, v, keepdim=True).sum(tuple(range(-len(self.matrix_shape), 0)))
        inner = inner * self.scale**2
        return inner.reshape(*inner.shape, *[1] * self.ndim) if keepdim else inner

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Any:
        if tuple(shape[-self.ndim :]) != self.shape:
            return False, f"`{name}` must have the shape {self.shape}, not {tuple(shape)}"
        return self.base._check_shape(self.matrix_shape, name)  # noqa: SLF001

    def _check_point_on_manifold(self, x: Tensor, **tolerances: float) -> Any:
        return self.base.check_point_on_manifold(self.fold(x), explain=True, **tolerances)

    def _check_vector_on_tangent(self, x: Tensor, u: Tensor, **tolerances: float) -> Any:
        x, u = self.fold(x), self.fold(u)
        return self.base.check_vector_on_tangent(x, u, explain=True, **tolerances)

    def extra_repr(self) -> str:
        names = "dim", "blocks", "scale"
        changed = (name for name in names if getattr(self, name) != getattr(Folded, name))
        options = "".join(f", {name}={getattr(self, name)}" for name in changed)
        return f"{self.base.name}, shape={self.shape}{options}"
