"""Checks of a gradient and of a manifold, for when a search fails."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from .geometry.adapter import TOLERANCE, Adapter
from .geometry.blocks import as_real
from .geometry.corrections import adapt
from .geometry.parameters import check_supported
from .geometry.space import Space
from .objective.closure import Objective
from .objective.ranks import Ranks
from .objective.replay import Replay
from .optimizers.ray import Ray

_STEPS = [2.0**-k for k in range(1, 36)]


def _noise(like: Tensor, seed: int) -> Tensor:
    """The same values on every call, with no effect on the user's random numbers."""
    # Not the seed itself: the user's point may have been drawn with it, and has no tangent part.
    generator = torch.Generator().manual_seed(seed + 2_718_281)
    noise = torch.randn(like.shape, dtype=like.dtype, generator=generator, device="cpu")
    return noise.to(like.device)


@dataclass
class GradientCheck:
    """The result of `check_gradient`.

    Attributes:
        errors: |φ(t) − φ(0) − t·φ′(0)| at each of `steps`.
        order: The power of t with which they fall: 2 or more for a right gradient, else 1.
        slope: φ′(0) according to the gradient.
        measured_slope: φ′(0) according to differences of the loss.
    """

    ok: bool
    steps: list[float]
    errors: list[float]
    order: float
    slope: float
    measured_slope: float

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        verdict = "ok" if self.ok else "FAILED, the gradient does not match the loss"
        return (
            f"check_gradient: {verdict}\n"
            f"  slope {self.slope:.6g} by the gradient, {self.measured_slope:.6g} by differences "
            f"(off by {abs(self.slope - self.measured_slope):.1e})\n"
            f"  the Taylor error falls like t^{self.order:.2f}; a right gradient gives t^2"
        )


def check_gradient(
    loss_fn: Callable[[], Tensor], params: Tensor | Iterable[Tensor], *, seed: int = 0
) -> GradientCheck:
    """A Taylor test along the retraction (Boumal, 2023, section 4.8). Prints a failure.

    The parameters and their `grad` are left as they were. float64 gives the sharper test.

    Args:
        loss_fn: Returns the loss, and does not call `backward`.
        seed: Chooses the direction, which is half the gradient's and half random.
    """
    params = [params] if isinstance(params, Tensor) else list(params)
    params = [param for param in params if param.requires_grad]
    if not params:
        raise ValueError("check_gradient needs a parameter that requires a gradient.")
    names = [f"Parameter {i}" for i in range(len(params))]
    check_supported(params, names)

    def closure() -> Tensor:
        loss = loss_fn()
        loss.backward(inputs=params)
        return loss

    space, gradients = Space(params, names), [param.grad for param in params]
    device = space.layout.device
    with Replay(device, None) as replay:
        held = space.read()
        ranks = Ranks(params, device, None, None)
        objective = Objective(closure, params, False, math.inf, replay, ranks)
        try:
            point = space.locate(held)
            objective.begin()
            here = objective.first_iterate(space, held, point)
            random = space.project(point, _noise(held, seed))
            ray = Ray(objective, here, random)
            direction = random * (math.copysign(1, ray.slope) / (ray.length or 1))
            if 0 < here.grad_norm < math.inf:
                direction += here.gradient / here.grad_norm
            result = _taylor(Ray(objective, here, direction))
        finally:
            space.write(held)
            for param, gradient in zip(params, gradients, strict=True):
                param.grad = gradient
    if not result.ok:
        print(result)
    return result


def _taylor(ray: Ray) -> GradientCheck:
    start, eps = ray.start, ray.start.space.eps
    extent = min(start.space.extent(start.point), ray.max_step)
    steps = [extent * step for step in _STEPS if step > 16 * eps]
    ahead, behind = ([ray.evaluate(side * t)[0] for t in steps] for side in (1, -1))
    errors = [abs(f - start.loss - t * ray.slope) for t, f in zip(steps, ahead, strict=True)]

    # Central differences, extrapolated once, at the step where three in a row agree best.
    central = [(f - b) / (2 * t) for t, f, b in zip(steps, ahead, behind, strict=True)]
    slopes = [(4 * fine - coarse) / 3 for coarse, fine in zip(central, central[1:], strict=False)]
    rounding = ray.noise * eps ** (1 / 3)
    doubts = [
        abs(slopes[i] - slopes[i - 1]) + abs(slopes[i] - slopes[i + 1]) + rounding / steps[i + 1]
        for i in range(1, len(slopes) - 1)
    ]
    finite = [(doubt, i + 1) for i, doubt in enumerate(doubts) if math.isfinite(doubt)]
    doubt, best = min(finite, default=(math.nan, 1))
    ok = abs(slopes[best] - ray.slope) <= 10 * doubt + eps**0.5 * abs(ray.slope)

    # The order shows at the shortest steps whose error is well above rounding.
    clear = [i for i, error in enumerate(errors) if 100 * rounding < error < math.inf][-6:]
    order = math.inf if ok else math.nan
    if len(clear) > 1:
        first, last = clear[0], clear[-1]
        order = math.log(errors[first] / errors[last]) / math.log(steps[first] / steps[last])
    return GradientCheck(ok, steps, errors, order, ray.slope, slopes[best])


class Finding(NamedTuple):
    ok: bool
    error: float
    note: str = ""


@dataclass
class ManifoldFindings:
    """The result of `check_manifold`.

    Attributes:
        required: For each property that the optimizers rely on, `(ok, error, note)`.
        optional: The same for those that only the convergence theory of BFGS asks for.
    """

    required: dict[str, Finding]
    optional: dict[str, Finding]

    @property
    def ok(self) -> bool:
        return all(finding.ok for finding in self.required.values())

    @property
    def isometric(self) -> bool:
        return self.optional["transport is isometric"].ok

    @property
    def locking(self) -> bool:
        return self.optional["transport meets the locking condition"].ok

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [f"check_manifold: {'ok' if self.ok else 'FAILED'}"]
        for findings, words in ((self.required, ("FAILED", "ok")), (self.optional, ("no", "yes"))):
            for name, (ok, error, note) in findings.items():
                lines.append(f"  {words[ok]:7}{name}: {note or f'off by {error:.1e}'}")
        return "\n".join(lines)


def check_manifold(
    manifold: geoopt.Manifold, point: Tensor, *, retraction: str = "auto", seed: int = 0
) -> ManifoldFindings:
    """Check at one point what the optimizers rely on. Prints the findings if any fails.

    It runs the manifold's own methods, as the optimizers do: with their corrections for
    geoopt's classes, and with projection if there is no transport.

    Args:
        retraction: `"expmap"` checks that in place of `retr`.
        seed: Chooses the tangent vectors.
    """
    x = point.detach().as_subclass(Tensor).clone()
    tolerance = 10 * torch.finfo(x.dtype).eps ** 0.5
    probe = _Probe(adapt(manifold, x, retraction), x, seed)

    def find(measure: Callable[[], Any], limit: float = tolerance) -> Finding:
        try:
            with torch.no_grad():
                error = float(measure())
        except Exception as failure:  # a method that raises is a finding too
            return Finding(False, math.inf, f"{type(failure).__name__}: {failure}")
        return Finding(error <= limit, error)

    result = ManifoldFindings(
        required={
            "the point is on the manifold": find(lambda: probe.adapter.error(x), TOLERANCE),
            "proju keeps tangent vectors as they are": find(probe.projection),
            "the metric is symmetric and positive": find(probe.metric),
            "the gradient agrees with the metric": find(probe.gradient),
            "the retraction stays on the manifold": find(probe.retraction_stays, TOLERANCE),
            "the retraction is of first order": find(probe.retraction_order),
            "transport gives tangent vectors": find(probe.transport_tangent),
            "transport is linear, and the identity for no step": find(probe.transport_linear),
            "methods broadcast over a leading axis": find(probe.broadcasting),
        },
        optional={
            "transport is isometric": find(probe.isometry),
            "transport meets the locking condition": find(probe.locking),
        },
    )
    if not result.ok:
        print(result)
    return result


def _gap(got: Tensor, wanted: Tensor) -> Tensor:
    return (got - wanted).norm() / wanted.norm()


def _worst(*errors: Tensor) -> Tensor:
    return torch.stack(errors).max()


class _Probe:
    """Each method returns the relative error of one property."""

    def __init__(self, adapter: Adapter, x: Tensor, seed: int) -> None:
        self.adapter, self.x, self._seed = adapter, x, seed

    def _tangent(self, which: int) -> Tensor:
        """Long enough for curvature to show, short enough for any retraction."""
        u = self.adapter.project(self.x, _noise(self.x, self._seed + which))
        u = u * (0.3 / self.adapter.lengths(self.x, u).max())
        rate = self.adapter.rate(self.x, u)
        return u if rate is None else u / (2 * rate).clamp_min(1)

    def _inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return (as_real(u) * as_real(self.adapter.lower(x, v))).sum()

    def _carry(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        y = self.adapter.retract(self.x, u)
        return y, self.adapter.transport(self.x, y, u, v)

    def projection(self) -> Tensor:
        u = self._tangent(0)
        return _gap(self.adapter.project(self.x, u), u)

    def metric(self) -> Tensor:
        x, u, v = self.x, self._tangent(0), self._tangent(1)
        size = (self._inner(x, u, u).sqrt() * self._inner(x, v, v).sqrt()).abs()
        return (self._inner(x, u, v) - self._inner(x, v, u)).abs() / size

    def gradient(self) -> Tensor:
        x, euclidean = self.x, _noise(self.x, self._seed + 2)
        gradient = self.adapter.gradient(x, euclidean)
        tangents = [self._tangent(0), self._tangent(1), self.adapter.project(x, gradient)]
        by_metric = torch.stack([self._inner(x, gradient, u) / u.norm() for u in tangents])
        direct = torch.stack([(as_real(euclidean) * as_real(u)).sum() / u.norm() for u in tangents])
        return _worst(_gap(by_metric, direct), _gap(tangents[-1], gradient))

    def retraction_stays(self) -> Tensor:
        return self.adapter.error(self.adapter.retract(self.x, self._tangent(0)))

    def retraction_order(self) -> Tensor:
        u = self._tangent(0)
        still = (self.adapter.retract(self.x, 0 * u) - self.x).norm() / (self.x.norm() + u.norm())
        return _worst(still, _gap(self.adapter.velocity(self.x, u)(0.0), u))

    def transport_tangent(self) -> Tensor:
        y, moved = self._carry(self._tangent(0), self._tangent(1))
        return _gap(self.adapter.project(y, moved), moved)

    def transport_linear(self) -> Tensor:
        u, v, w = map(self._tangent, range(3))
        parts = 2 * self._carry(u, v)[1] - 3 * self._carry(u, w)[1]
        return _worst(
            _gap(self._carry(u, 2 * v - 3 * w)[1], parts), _gap(self._carry(0 * u, v)[1], v)
        )

    def broadcasting(self) -> Tensor:
        u, stack = self._tangent(0), torch.stack([self._tangent(1), self._tangent(2)])
        methods: list[Callable[[Tensor], Tensor]] = [
            lambda v: self._carry(u, v)[1],
            lambda v: self.adapter.project(self.x, v + self.x),
            lambda v: self.adapter.lower(self.x, v),
        ]
        return _worst(*(_gap(f(stack), torch.stack([f(v) for v in stack])) for f in methods))

    def isometry(self) -> Tensor:
        u = self._tangent(0)
        vectors = [u, self._tangent(1), self._tangent(2)]
        y, moved = self._carry(u, u)[0], [self._carry(u, v)[1] for v in vectors]
        before = torch.stack([self._inner(self.x, a, b) for a in vectors for b in vectors])
        return _gap(torch.stack([self._inner(y, a, b) for a in moved for b in moved]), before)

    def locking(self) -> Tensor:
        """T(u) = β·velocity with β = ‖u‖/‖velocity‖, for each point of a batch."""
        u = self._tangent(0)
        (y, moved), velocity = self._carry(u, u), self.adapter.velocity(self.x, u)(1.0)
        beta = self.adapter.lengths(self.x, u) / self.adapter.lengths(y, velocity)
        return _gap(moved, beta * velocity)
