"""Limited-memory BFGS, and the options that it shares with the full-matrix methods."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from .. import arguments
from ..directions.base import Direction, QuasiNewtonOptions
from ..directions.initial.operator import OPERATORS
from ..directions.lbfgs import LBFGS
from ..linesearch import StrongWolfe
from ..space.product import Space
from .base import Options, loop_options
from .full_batch import FullBatchOptimizer

Theta = Callable[[float], float]
InitialScale = float | str | Collection[str] | None


class RiemannianLBFGS(FullBatchOptimizer):
    """Limited-memory BFGS (Liu and Nocedal, 1989), by default with `StrongWolfe`.

    An iteration is x₊ = retract(x, −t·H·grad f). The search chooses t, and H is the initial
    operator after a BFGS update with each of the last pairs of a step s and the gradient's change
    y: H₊ = (I − ρsyᵀ)·H·(I − ρysᵀ) + ρssᵀ, with ρ = 1/⟨s,y⟩. `directions/lbfgs.py` computes it.

    It accepts every call that `torch.optim.LBFGS` does, but searches even without
    `line_search_fn`. See `LineSearchOptimizer` for the remaining options.

    Args:
        history_size: The number of curvature pairs. `None` keeps between 10 and 100: fewer where
            they would take over 512 MiB, or on a large problem whose manifolds are all curved. A
            large problem starts with fewer still, until it proves ill-conditioned.
        line_search_fn: torch's name for `line_search`.
        compress_history: Hold a large problem's pairs in float32. Turn it off if the condition
            number is beyond about 1e8.
        cautious: Update only if ⟨s,y⟩/‖s‖² ≥ θ(‖g‖). Give θ, or `True` for θ(t) = 1e-4·t.
        initial_scale: The initial operator. `"auto"` chooses among `"scalar"`, `"blocks"` (a scale
            for each tensor, point and Stiefel column) and `"kronecker"` (two factors for each
            matrix), by how well each predicts new pairs. One of these names forces that operator,
            and a tuple of them limits the choice. The logger `torch_riemls` tells each change, at
            the level `DEBUG`. A number c makes it c·γ·P with γ = ⟨s,y⟩/⟨y,Py⟩ for the
            preconditioner P, so 1 is the textbook's choice. `None` makes it P.
        nondescent: What to do with a direction that does not descend: `"reset"` the memory,
            take the `"gradient"` this once, `"warn"` and keep it, or `"ignore"` it.
        reproject: Project the memory onto the tangent space after each move.
        locking: Divide the new gradient in y by β = ‖direction‖/‖the retraction's velocity‖
            (Huang, Gallivan and Absil, 2015).

    Examples:
        >>> import torch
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
        **options: Unpack[Options],
    ) -> None:
        if line_search_fn is not None:
            if options.get("line_search") is not None:
                raise ValueError("Give line_search or line_search_fn, not both.")
            options["line_search"] = line_search_fn
        own = quasi_newton_arguments(cautious, initial_scale, nondescent, reproject, locking)
        own["compress_history"] = bool(compress_history)
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        defaults |= {"history_size": history_size, "line_search_fn": line_search_fn}
        super().__init__(params, defaults, StrongWolfe(), own, **options)

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        own = self._arguments
        return LBFGS(space, quasi_newton_options(own), history_size, own["compress_history"])

    def method_name(self) -> str:
        return "RiemannianLBFGS"


def quasi_newton_arguments(
    cautious: bool | Theta, scale: InitialScale, nondescent: str, reproject: bool, locking: bool
) -> dict[str, Any]:
    if not isinstance(cautious, bool):
        arguments.function("cautious", cautious, "of the gradient's norm, or a bool")
    policies = ("reset", "gradient", "warn", "ignore")
    return {
        "cautious": cautious,
        "initial_scale": _checked_scale(scale),
        "reproject": bool(reproject),
        "locking": bool(locking),
        "nondescent": arguments.choice("nondescent", nondescent, policies),
    }


def quasi_newton_options(own: dict[str, Any]) -> QuasiNewtonOptions:
    theta = default_theta if own["cautious"] is True else own["cautious"] or None
    return QuasiNewtonOptions(
        theta, own["initial_scale"], own["reproject"], own["locking"], own["nondescent"]
    )


def default_theta(grad_norm: float) -> float:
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
