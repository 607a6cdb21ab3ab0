"""The four optimizers. Each pairs the one loop with a direction."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .. import arguments
from ..directions.base import Direction, QuasiNewtonOptions
from ..directions.conjugate import BETAS, Conjugate
from ..directions.dense import Dense
from ..directions.initial.operator import OPERATORS
from ..directions.lbfgs import LBFGS
from ..directions.momentum import Momentum
from ..directions.updates import BFGS, UpdateRule, defined_method
from ..linesearch import Armijo, LineSearch, StochasticArmijo, StrongWolfe
from ..solve.preconditioning import tangent_from_user
from ..space.blocks import real_size
from ..space.product import Point, Space
from .base import LineSearchOptimizer
from .common import Options, loop_options
from .groups import Groups

if TYPE_CHECKING:
    from typing_extensions import Unpack

Theta = Callable[[float], float]
InitialScale = float | str | Collection[str] | None


def _default_theta(grad_norm: float) -> float:
    return 1e-4 * grad_norm


def _checked_scale(scale: InitialScale) -> float | str | tuple[str, ...] | None:
    if isinstance(scale, str):
        return arguments.choice("initial_scale", scale, ("auto", *OPERATORS))
    if isinstance(scale, list | tuple | set | frozenset):
        if not scale:
            raise ValueError(f"initial_scale must name at least one of {OPERATORS}.")
        names = {arguments.choice("Each name in initial_scale", name, OPERATORS) for name in scale}
        return tuple(name for name in OPERATORS if name in names)
    return None if scale is None else arguments.number("initial_scale", scale)


def _quasi_newton_options(
    cautious: bool | Theta,
    initial_scale: InitialScale,
    nondescent: str,
    reproject: bool,
    locking: bool,
) -> QuasiNewtonOptions:
    if isinstance(cautious, bool):
        theta = _default_theta if cautious else None
    else:
        theta = arguments.function("cautious", cautious, "of the gradient's norm, or a bool")
    answers = ("reset", "gradient", "warn", "ignore")
    nondescent = arguments.choice("nondescent", nondescent, answers)
    return QuasiNewtonOptions(
        theta, _checked_scale(initial_scale), bool(reproject), bool(locking), nondescent
    )


def _momentum_of(search: LineSearch) -> float:
    """The one setting of a search that chooses a direction: `StochasticArmijo(momentum=)`."""
    return search.momentum if isinstance(search, StochasticArmijo) else 0.0


class RiemannianGD(LineSearchOptimizer):
    """Steepest descent: x₊ = retract(x, −t·P·grad f), by default with `Armijo`.

    One `step` is one iteration, so with `StochasticArmijo` it trains on mini-batches. See
    `LineSearchOptimizer` for the options.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        super().__init__(params, defaults, Armijo(), **options)

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        momentum = _momentum_of(self.line_search)
        return Momentum(momentum) if momentum else Direction()

    def method_name(self) -> str:
        return "RiemannianGD"


class RiemannianCG(LineSearchOptimizer):
    """Nonlinear conjugate gradients: d₊ = −P·grad f + β·T(d), by default with `StrongWolfe`.

    It restarts whenever a direction does not descend or the batch changes. See
    `LineSearchOptimizer` for the remaining options.

    Args:
        beta: `"fletcher_reeves"`, `"polak_ribiere"` (never negative), `"hestenes_stiefel"`,
            `"dai_yuan"` or `"hager_zhang"`.
        restart_every: Also restart after this many iterations.
        restart_overlap: Also restart if |⟨g₊, T(g)⟩| is at least this share of ‖g₊‖². Powell
            (1977) suggests 0.2; Fletcher-Reeves and Dai-Yuan gain most from it.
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
        beta: str = "polak_ribiere",
        restart_every: int | None = None,
        restart_overlap: float | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        self._beta = arguments.choice("beta", beta, BETAS)
        if restart_every is not None:
            restart_every = arguments.count("restart_every", restart_every)
        if restart_overlap is not None:
            restart_overlap = arguments.number("restart_overlap", restart_overlap)
        self._restarts = restart_every, restart_overlap
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        super().__init__(params, defaults, StrongWolfe(c2=0.1), **options)

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        return Conjugate(self._beta, *self._restarts)

    def method_name(self) -> str:
        return "RiemannianCG"


class RiemannianLBFGS(LineSearchOptimizer):
    """Limited-memory BFGS (Liu and Nocedal, 1989), by default with `StrongWolfe`.

    It accepts every call that `torch.optim.LBFGS` does, but searches even without
    `line_search_fn`. See `LineSearchOptimizer` for the remaining options.

    Args:
        history_size: The number of curvature pairs. `None` keeps up to 100, or as many as fit in
            512 MiB of float32 beside the Kronecker factors, but at least 10. Above 2,600 entries
            it keeps only 12 until the older ones prove useful.
        line_search_fn: torch's name for `line_search`.
        compress_history: Hold a large problem's pairs in float32. Turn it off if the condition
            number is beyond about 1e8.
        cautious: Update only if ⟨s,y⟩/‖s‖² ≥ θ(‖g‖). Give θ, or `True` for θ(t) = 1e-4·t.
        initial_scale: The initial operator. `"auto"` chooses among `"scalar"`, `"blocks"` (a scale
            for each tensor, point and Stiefel column) and `"kronecker"` (two factors for each
            matrix), by how well each predicts new pairs. One of these names forces that operator,
            and a tuple of them limits the choice. The logger `torch_riemls` tells each change, at
            the level `DEBUG`. A number c makes it c·γ·P with γ = ⟨s,y⟩/⟨y,Py⟩ for the
            preconditioner P, and `None` makes it P.
        nondescent: What to do with a direction that does not descend: `"reset"` the memory,
            take the `"gradient"` this once, `"warn"` and keep it, or `"ignore"` it.
        reproject: Project the memory onto the tangent space after each move.
        locking: Divide the new gradient in y by β = ‖direction‖/‖the retraction's velocity‖
            (Huang, Gallivan and Absil, 2015).

    Examples:
        >>> x = torch.nn.Parameter(torch.zeros(2))
        >>> optimizer = RiemannianLBFGS([x])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x - 3).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> _ = optimizer.step(closure)
        >>> optimizer.report.converged, x.detach().round(decimals=4)
        (True, tensor([3., 3.]))
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: str | None = None,
        *,
        compress_history: bool = True,
        cautious: bool | Theta = False,
        initial_scale: InitialScale = "auto",
        nondescent: str = "reset",
        reproject: bool = False,
        locking: bool = False,
        **options: "Unpack[Options]",
    ) -> None:
        self._compress = bool(compress_history)
        if line_search_fn is not None:
            if options.get("line_search") is not None:
                raise ValueError("Give line_search or line_search_fn, not both.")
            options["line_search"] = line_search_fn
        self._quasi_newton = _quasi_newton_options(
            cautious, initial_scale, nondescent, reproject, locking
        )
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        defaults |= {"history_size": history_size, "line_search_fn": line_search_fn}
        super().__init__(params, defaults, StrongWolfe(), **options)

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        return LBFGS(space, self._quasi_newton, history_size, self._compress)

    def method_name(self) -> str:
        return "RiemannianLBFGS"


class RiemannianQuasiNewton(LineSearchOptimizer):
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
            1 for the self-scaled rules and `"auto"` for the others. Here `"auto"` leaves out
            `"kronecker"`.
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
        **options: "Unpack[Options]",
    ) -> None:
        self._rule = BFGS() if update is None else update
        if not isinstance(self._rule, UpdateRule):
            raise ValueError(f"update must be an UpdateRule, such as BFGS(), not {update!r}")
        if defined_method(self._rule) is None:
            raise ValueError(f"{type(update).__name__} must define update or update_in_place.")
        if initial_scale == "default":
            initial_scale = self._rule.initial_scale
        if initial_operator is not None:
            if options.get("preconditioner") is not None:
                raise ValueError("Give initial_operator or preconditioner, not both.")
            initial_operator = torch.as_tensor(initial_operator).detach().clone()
        self._initial_operator = initial_operator
        if basis is not None:
            arguments.function("basis", basis, "points -> stacks of tangent vectors")
        self._basis = basis
        self._max_size = arguments.count("max_size", max_size)
        self._quasi_newton = _quasi_newton_options(
            cautious, initial_scale, nondescent, reproject, locking
        )
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        super().__init__(params, defaults, self._rule.default_search(), **options)

    def check_parameters(self, params: list[Tensor], names: list[str]) -> None:
        for param, name in zip(params, names, strict=True):
            if param.device.type == "mps":
                raise ValueError(
                    f"RiemannianQuasiNewton holds its matrix in float64, but {name} is on the "
                    "device mps, which has none. Use RiemannianLBFGS, or move the model to the CPU."
                )
        super().check_parameters(params, names)
        size = sum(map(real_size, params))
        if size > self._max_size:
            raise ValueError(
                f"A full matrix for {size:,} entries takes up to {8e-9 * size**2:.3g} GB, and "
                f"max_size is {self._max_size:,}. Use RiemannianLBFGS, or raise max_size."
            )

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        def user_basis(point: Point) -> Tensor:
            assert self._basis is not None
            params = Groups(self.param_groups).params
            stacks = self._basis([param.detach().clone() for param in params])
            vectors = [list(vector) for vector in zip(*stacks, strict=True)]
            return torch.stack(
                [tangent_from_user("basis", space, params, point, v) for v in vectors]
            )

        basis = user_basis if self._basis else None
        return Dense(space, self._rule, self._initial_operator, basis, self._quasi_newton)

    def method_name(self) -> str:
        return f"RiemannianQuasiNewton ({'inverse' if self._rule.inverse else 'direct'} form)"
