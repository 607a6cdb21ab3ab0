"""Adam in the eigenbases of each tensor's Kronecker factors."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .. import arguments
from .common import Options
from .training import TrainingOptimizer

if TYPE_CHECKING:
    from typing_extensions import Unpack


class RiemannianSOAP(TrainingOptimizer):
    """`LineSearchAdam` with each matrix preconditioned from both sides. It needs no learning rate.

    For a tangent gradient G, let Q and P hold the eigenvectors of the running means of GGᴴ and GᴴG,
    each with its other side whitened. The direction is Q·adam(QᴴGP)·Pᴴ, projected on the tangent
    space (SOAP: Vyas et al., ICLR 2025; the factors are KL-Shampoo's: Lin et al., 2025).

    A tensor is seen as the matrix `flatten(1)`, and a stack of orthonormal matrices as that stack.
    A vector is one column. Scalars get Adam's direction. So do tables with sparse gradients, and
    parameters on any manifold but flat space, spheres and orthonormal matrices.

    See `LineSearchAdam` for the other arguments.

    Args:
        max_side: A longer side, such as a vocabulary, is not rotated. One of n entries that is
            rotated holds 2n² numbers, and needs an `eigh` of that size every 8 to 32 steps.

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
        betas: tuple[float, float] = (0.9, 0.95),
        max_side: int = 512,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        self._longest_side = arguments.count("max_side", max_side, least=0)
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
