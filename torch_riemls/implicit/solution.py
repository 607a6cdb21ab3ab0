"""Checks that a point is a minimum, and differentiates it."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import geoopt
import torch
from torch import Tensor

from .. import arguments
from ..each.space import check_first_axis
from ..geometry.adapted.adapter import own_tensors
from ..linear.conjugate_gradients import least_residual
from ..precision import FullPrecision
from ..space.blocks import manifold_of
from ..space.face import check_bounds_are_supported
from ..space.iterate import Iterate
from ..space.names import NamedParameters, listed
from ..space.product import Space
from .snapshot import Snapshot
from .system import System

# Newton's step may be this share of the point's size, beside what the loss's rounding hides.
_DISTANCE = 1e-3
# A quantity counts as more than noise from this multiple of the noise's estimate on.
_MARGIN = 10
_MOST_CHECKING_STEPS, _MOST_SOLVING_STEPS = 200, 30_000
# Differences of gradients check autograd over steps of eps to these powers, until one agrees.
_STEP_POWERS = 1 / 2, 1 / 4, 2 / 3, 1 / 8
_SOLVE_FIRST = (
    "this is no minimum. Solve it first, to the solver's default tolerance. If you have, the loss "
    "may need float64, have a kink here, or have its minimum at infinity."
)


def implicit(loss_fn: Callable[[], Tensor], params: Tensor | Iterable[Any]) -> list[Tensor]:
    """Copies of solved parameters, whose gradients reach all else that the loss depends on.

    At a minimum x of f(x, θ), the gradient g in x stays zero as θ changes. So a cotangent c of x
    gives θ the gradient −(∂g/∂θ)ᵀ·H⁻¹c, with the Riemannian Hessian H. Conjugate gradients find
    H⁻¹c in the memory of the loss's graph and a few vectors. Entries that a bound holds are
    constant. If a symmetry makes H singular, what you compute from the result must share it.

    The parameters and their `grad` are left as they were, and may be solved anew before
    `backward`. Where gradients are turned off, it only makes the copies.

    Args:
        loss_fn: Returns the loss that was minimized. A loss with one axis is many problems, as in
            `minimize_each`.
        params: The tensors that were solved for, in any form that `minimize` takes.

    Raises:
        ValueError: If the point is no minimum, or autograd lacks the loss's second derivative.
        RuntimeError: In `backward`, if the linear solve does not converge.

    Examples:
        >>> from torch_riemls import minimize
        >>> target = torch.tensor([0.0, 2.0], requires_grad=True)
        >>> x = geoopt.ManifoldParameter(torch.tensor([1.0, 0.0]), manifold=geoopt.Sphere())
        >>> report = minimize(loss := lambda: (x - target).square().sum(), [x])
        >>> (direction,) = implicit(loss, [x])  # target/‖target‖
        >>> direction[0].backward()
        >>> round(target.grad[0].item(), 4)
        0.5
    """
    arguments.function("loss_fn", loss_fn, "() -> loss")
    named = NamedParameters(params)
    solved: dict[Tensor, Tensor] = {}
    if torch.is_grad_enabled():
        free = named.trainable
        minimum = _Minimum(loss_fn, Space(free, named.labels))
        solved.update(zip(free, _Solution.apply(minimum, *minimum.gradients), strict=True))
    return [solved[p] if p in solved else p.detach().clone() for p in named.tensors]


class _Solution(torch.autograd.Function):
    """Takes the gradient g and returns x, so that autograd carries −H⁻¹c on from g to θ."""

    @staticmethod
    def forward(ctx: Any, minimum: "_Minimum", *gradients: Tensor) -> tuple[Tensor, ...]:
        ctx.minimum = minimum
        return tuple(param.detach().clone() for param in minimum.space.params)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("implicit has no second derivative. Use create_graph=False.")
        with FullPrecision(ctx.minimum.space.layout.device):
            return None, *ctx.minimum.pull_back(list(cotangents))


class _Minimum:
    """A point that has been checked to be one. Lengths are in the units of its `System`."""

    def __init__(self, loss_fn: Callable[[], Tensor], space: Space) -> None:
        self.space = space
        _check_parameters(space)
        with torch.no_grad(), FullPrecision(space.layout.device) as precision:
            self._held = space.read()
            point = space.locate(self._held)

            def snapshot_at(x: Tensor) -> Snapshot:
                values = space.layout.tensors(x)
                precision.restore_user_mode()
                with torch.enable_grad():
                    snapshot = Snapshot(loss_fn, space.params, values)
                precision.leave_user_mode()
                return snapshot

            snapshot = snapshot_at(point.x)
            if (count := len(snapshot.losses)) > 1:
                for param, name in zip(space.params, space.names, strict=True):
                    check_first_axis(param, name, count)
            self.gradients = snapshot.gradients
            here = Iterate.at(space, point, 0.0, space.layout.gather(self.gradients))[0]
            self._system = system = System(here, snapshot)
            is_finite = system.largest(system.scale + here.euclidean.abs()) + snapshot.losses
            self._require(is_finite.isfinite(), "the loss or a derivative of it is not finite.")

            # The size of the point. At the origin, the loss's rounding or the dtype's gives one.
            hidden = _MARGIN * (space.eps * snapshot.losses.abs()).sqrt()
            hidden = hidden + space.eps ** (2 / 3) / system.largest(1 / system.scale)
            self._size = system.largest(system.sizes * system.scale) + hidden / _DISTANCE
            gradient = system.tangent(here.euclidean)
            # Beside a valley of minima, the curvature along it is about this and not zero.
            self._noise = _MARGIN * (system.longest(gradient) / self._size + system.accuracy)
            self._check_independence()
            self._check_autograd(snapshot_at)
            self._check_minimum(gradient)

    def pull_back(self, cotangents: list[Tensor]) -> list[Tensor]:
        """−H⁻¹c, with one tensor for each parameter."""
        system, space = self._system, self.space
        self._check_graph_is_unchanged()
        c = space.layout.gather(cotangents)
        b = system.tangent(c)
        most_steps = min(2000 + 10 * len(b) // system.count, _MOST_SOLVING_STEPS)
        y, is_flat = system.solve(b, system.accuracy, self._noise, most_steps)
        has_failed = self._is_unsolved(y, b, system.largest(c.abs() / system.scale))
        self._require(
            ~(has_failed & is_flat),
            "the linear solve did not converge, since the Hessian is singular, or too nearly so "
            "for this solution's accuracy. If a symmetry is the cause, use the solution only in "
            "ways that share it. Otherwise solve more accurately, use float64, or add a penalty.",
            RuntimeError,
        )
        self._require(
            ~has_failed,
            f"the linear solve did not converge in {most_steps:,} steps, since the Hessian is too "
            "ill-conditioned. Rescale the unknowns, use float64, or add a penalty.",
            RuntimeError,
        )
        # A loss scaler must see that the cotangent has overflowed.
        y = y.where(system.spread(system.largest(c.abs())).isfinite(), math.nan)
        return space.layout.tensors(space.decode(system.here.point, -y / system.scale))

    def _is_unsolved(self, y: Tensor, b: Tensor, size_of_c: Tensor) -> Tensor:
        """By the true residual, in all and beside each row's own terms. NaN counts as solved."""
        system = self._system
        residual, size_of_y = system.lengths(system(y) - b), system.longest(y)
        in_all = (math.sqrt(system.accuracy) + self._noise) * system.longest(b)
        terms = system.lengths(b) + system.rows * system.spread(size_of_y)
        allowed = system.spread(in_all).minimum(_MARGIN * _DISTANCE * terms)
        rounding = _MARGIN * system.accuracy * (size_of_y + size_of_c)
        return system.largest(residual - allowed) > rounding

    def _check_minimum(self, gradient: Tensor) -> None:
        system = self._system
        farthest = max(_DISTANCE, self.space.eps ** (1 / 3)) * self._size
        self._require(system.longest(gradient) <= farthest, _SOLVE_FIRST)
        step = system.solve(gradient, _DISTANCE, self._noise, _MOST_CHECKING_STEPS)[0]
        self._require(system.longest(step) <= farthest, _SOLVE_FIRST)
        b, tolerance = system.random_vector(), least_residual(len(gradient) / system.count)
        noise = self._noise + math.sqrt(system.accuracy)
        _, is_indefinite = system.solve(b, tolerance, noise, _MOST_CHECKING_STEPS, shift=2)
        self._require(
            ~is_indefinite,
            "this is no minimum but a saddle or a maximum: the Hessian is indefinite. Solve again "
            "from another start, or with method=RiemannianTrustRegion.",
        )

    def _check_autograd(self, snapshot_at: Callable[[Tensor], Snapshot]) -> None:
        """It silently leaves out the derivative of what is detached, or computed outside torch."""
        system, space, here = self._system, self.space, self._system.here
        direction = system.random_vector()
        direction /= system.spread(system.longest(direction).clamp_min(space.tiny))
        agrees = torch.zeros_like(self._size, dtype=torch.bool)
        for power in _STEP_POWERS:
            length = space.eps**power * self._size
            step = direction * system.spread(length) / system.scale
            if arrival := space.path(here.point, step).at(1.0, math.inf):
                x = arrival[0].x
                change = space.layout.gather(snapshot_at(x).gradients) - here.euclidean
                product = system.snapshot.product(space.layout.tensors(x - here.point.x))
                mismatch = system.longest(system.tangent(change - space.layout.gather(product)))
                agrees |= mismatch <= max(space.eps**0.25, _DISTANCE) * length
            if agrees.all():
                return
        self._require(
            agrees,
            "autograd's second derivative contradicts the loss. The loss must be the same in every "
            "call, have no kink here, and hold nothing detached or only once differentiable.",
        )

    def _check_independence(self) -> None:
        """Move the problems whose index has a certain bit. The others must not notice."""
        system = self._system
        indices = torch.arange(system.count, device=self.space.layout.device)
        for bit in range((system.count - 1).bit_length()):
            is_moved = (indices >> bit) % 2 == 1
            response = system.longest(system(system.random_vector() * system.spread(is_moved)))
            self._require(
                is_moved | (response <= math.sqrt(system.accuracy)),
                "the loss depends on other problems' parameters. If they are meant to be coupled, "
                "sum the losses.",
            )

    def _check_graph_is_unchanged(self) -> None:
        system, layout = self._system, self.space.layout
        if not torch.equal(self.space.read(), self._held):
            change = layout.gather(system.snapshot.differentiate()) - system.here.euclidean
            self._require(
                system.longest(system.tangent(change)) <= _DISTANCE * self._size,
                "the parameters have changed, and the loss reads them again in backward, as an "
                "activation checkpoint does. Make new parameters for each solve.",
                RuntimeError,
            )

    def _require(self, holds: Tensor, cause: str, error: type[Exception] = ValueError) -> None:
        if not holds.all():
            failed = listed([str(index) for index in (~holds).nonzero()[:, 0].tolist()])
            where = f" for the problems {failed}" if len(holds) > 1 else ""
            raise error(f"implicit has no gradient{where}: {cause}")


def _check_parameters(space: Space) -> None:
    check_bounds_are_supported(space)
    for param, name in zip(space.params, space.names, strict=True):
        if param._is_view():  # noqa: SLF001
            raise ValueError(f"{name} is a view of another tensor. Wrap it in torch.nn.Parameter.")
        manifold = manifold_of(param)[0]
        # A ball's curvature changes its metric, but no point of it.
        is_fixed_set = manifold is None or isinstance(manifold, geoopt.Stereographic)
        if not is_fixed_set and any(tensor.requires_grad for tensor in own_tensors(manifold)):
            raise ValueError(
                f"{name} is on a {type(manifold).__name__} with a learnable tensor, and implicit "
                "cannot differentiate a manifold. Freeze it, or use a PoincareBall."
            )
