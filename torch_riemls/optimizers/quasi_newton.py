"""Quasi-Newton methods with a full matrix."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .. import arguments
from ..directions.base import Direction
from ..directions.dense import Dense
from ..directions.updates import BFGS, UpdateRule, defined_method
from ..solve.preconditioning import tangent_from_user
from ..space.blocks import real_size
from ..space.product import Point, Space
from .base import Options, loop_options
from .full_batch import FullBatchOptimizer
from .groups import Groups
from .lbfgs import InitialScale, Theta, quasi_newton_arguments, quasi_newton_options


class RiemannianQuasiNewton(FullBatchOptimizer):
    """A quasi-Newton method with a full matrix, by default with `StrongWolfe`.

    The matrix is held in float64, so this optimizer does not run on Apple's MPS. See
    `RiemannianLBFGS` and `LineSearchOptimizer` for the remaining options.

    Args:
        update: `BFGS()` (the default), `SelfScaledBroyden()`, `SelfScaledBFGS()`, `DFP()`,
            `SR1()`, `Broyden(phi)` or your own `UpdateRule`. The rule supplies the defaults of
            `line_search` and `initial_scale`.
        initial_operator: The first matrix, in the rule's form (H if it is inverse, else B) and in
            the basis below. Its side is the manifold's dimension. In flat space the default basis
            is that of the parameters' entries, in order.
        basis: `points -> stacks`: for each parameter a tensor (dimension, *shape), whose slices
            together are an orthonormal basis of the tangent space. It is asked at the start,
            and the basis then follows the point.
        max_size: The most entries that the parameters may have in all.
        initial_scale: As in `RiemannianLBFGS`. `"default"` takes the rule's choice, which is
            1 for the self-scaled rules and `"auto"` for the others. A full matrix fits no
            operator, so the names of L-BFGS's operators all mean `"auto"`.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        update: UpdateRule | None = None,
        initial_operator: Tensor | None = None,
        basis: Callable[[list[Tensor]], Sequence[Tensor]] | None = None,
        max_size: int = 5000,
        cautious: bool | Theta = False,
        initial_scale: InitialScale = "default",
        nondescent: str = "reset",
        reproject: bool = False,
        locking: bool = False,
        **options: Unpack[Options],
    ) -> None:
        update = BFGS() if update is None else update
        if not isinstance(update, UpdateRule):
            raise ValueError(f"update must be an UpdateRule, such as BFGS(), not {update!r}")
        if defined_method(update) is None:
            raise ValueError(f"{type(update).__name__} must define update or update_in_place.")
        if initial_scale == "default":
            initial_scale = update.initial_scale
        if initial_operator is not None:
            if options.get("preconditioner") is not None:
                raise ValueError("Give initial_operator or preconditioner, not both.")
            initial_operator = torch.as_tensor(initial_operator).detach().clone()
        if basis is not None:
            arguments.function("basis", basis, "points -> stacks of tangent vectors")
        own = quasi_newton_arguments(cautious, initial_scale, nondescent, reproject, locking)
        own |= {"update": update, "initial_operator": initial_operator, "basis": basis}
        own["max_size"] = arguments.count("max_size", max_size)
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        super().__init__(params, defaults, update.default_search(), own, **options)

    def check_parameters(self, params: list[Tensor], names: list[str]) -> None:
        for param, name in zip(params, names, strict=True):
            if param.device.type == "mps":
                raise ValueError(
                    f"RiemannianQuasiNewton holds its matrix in float64, but {name} is on the "
                    "device mps, which has none. Use RiemannianLBFGS, or move the model to the CPU."
                )
        super().check_parameters(params, names)
        size, max_size = sum(map(real_size, params)), self._arguments["max_size"]
        if size > max_size:
            raise ValueError(
                f"A full matrix for {size:,} entries takes up to {8e-9 * size**2:.3g} GB, and "
                f"max_size is {max_size:,}. Use RiemannianLBFGS, or raise max_size."
            )

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        own = self._arguments

        def user_basis(point: Point) -> Tensor:
            params = Groups(self.param_groups).params
            stacks = own["basis"]([param.detach().clone() for param in params])
            vectors = [list(vector) for vector in zip(*stacks, strict=True)]
            return torch.stack(
                [tangent_from_user("basis", space, params, point, v) for v in vectors]
            )

        basis, options = own["basis"] and user_basis, quasi_newton_options(own)
        return Dense(space, own["update"], own["initial_operator"], basis, options)

    def method_name(self) -> str:
        form = "inverse" if self._arguments["update"].inverse else "direct"
        return f"RiemannianQuasiNewton ({form} form)"
