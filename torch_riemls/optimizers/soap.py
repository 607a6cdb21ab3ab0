"""Adam in the eigenbases of each tensor's Kronecker factors."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .. import arguments
from .base import Options
from .training import TrainingOptimizer

if TYPE_CHECKING:
    from typing_extensions import Unpack


class RiemannianSOAP(TrainingOptimizer):
    """`LineSearchAdam` with each matrix preconditioned from both sides. It needs no learning rate.

    For a tangent gradient G, let Q and P hold the eigenvectors of the running means of GGᴴ and GᴴG,
    each with its other side whitened. The direction is Q·adam(QᴴGP)·Pᴴ, projected on the tangent
    space (SOAP: Vyas et al., ICLR 2025; the factors are KL-Shampoo's: Lin et al., 2025).
    If both sides have 128 entries or more, early directions are raised to about Adam's size.
    The code is `Update.directions` in `training/update.py`, and `training/soap.py`.

    A tensor is seen as the matrix `flatten(1)`, and a stack of orthonormal matrices as that stack.
    A vector is one column. Scalars and vectors of over 512 entries get Adam's direction. So do
    sparse tables, and parameters on any manifold but flat space, spheres and orthonormal matrices.

    See `LineSearchAdam` for the other arguments.

    Args:
        max_side: If given, a side up to this length is rotated as a whole, and a longer one not at
            all. By default a side of more than 1,024 entries is cut into at most eight blocks, each
            within both 1,024 entries and twice the matrix's other side. One that would need more
            blocks, such as a vocabulary, is not rotated. A block of n entries holds 2n² numbers.

    Examples:
        >>> import geoopt, torch
        >>> w = geoopt.ManifoldParameter(torch.eye(3), manifold=geoopt.Stiefel())
        >>> optimizer = RiemannianSOAP([w])
        >>> for x in torch.randn(300, 16, 3):
        ...     optimizer.zero_grad()
        ...     (x @ w - x.roll(1, 1)).square().mean().backward()
        ...     optimizer.step()
        >>> w.detach().round().abs()
        tensor([[0., 1., 0.],
                [0., 0., 1.],
                [1., 0., 0.]])
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1,
        *,
        betas: tuple[float, float] = (0.9, 0.98),
        max_side: int | None = None,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        self._max_side = None if max_side is None else arguments.count("max_side", max_side, 0)
        super().__init__(
            params,
            lr,
            betas=betas,
            max_iter=max_iter,
            max_eval=max_eval,
            tolerance_grad=tolerance_grad,
            tolerance_change=tolerance_change,
            **options,
        )

    def method_name(self) -> str:
        return "RiemannianSOAP"
