"""Whether a manifold has the properties that the optimizers rely on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from ..geometry.adapted.adapter import TOLERANCE, Adapter
from ..geometry.adapted.bounded import Polyhedron
from ..geometry.adapted.corrections import adapt
from ..linear.random import RandomVectors
from ..precision import FullPrecision
from ..space.blocks import as_real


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
    geoopt's classes, and with projection if there is no transport. On a `Box` or a `Simplex`, steps
    start from a point well inside, since only some directions lead away from an edge.

    Args:
        retraction: `"expmap"` checks that in place of `retr`.
        seed: Chooses the tangent vectors.
    """
    x = point.detach().as_subclass(Tensor).clone()
    tolerance = 10 * torch.finfo(x.dtype).eps ** 0.5
    errors = _Errors(adapt(manifold, x, retraction), x, seed)

    def find(measure: Callable[[], Any], limit: float = tolerance) -> Finding:
        try:
            with torch.no_grad(), FullPrecision(x.device):
                error = float(measure())
        except Exception as failure:  # a method that raises is a finding too
            return Finding(False, math.inf, f"{type(failure).__name__}: {failure}")
        return Finding(error <= limit, error)

    result = ManifoldFindings(
        required={
            "the point is on the manifold": find(lambda: errors.adapter.error(x), TOLERANCE),
            "proju keeps tangent vectors as they are": find(errors.projection),
            "the metric is symmetric and positive": find(errors.metric),
            "the gradient agrees with the metric": find(errors.gradient),
            "the retraction stays on the manifold": find(errors.retraction_stays, TOLERANCE),
            "the retraction is of first order": find(errors.retraction_order),
            "transport gives tangent vectors": find(errors.transport_tangent),
            "transport is linear, and the identity for no step": find(errors.transport_linear),
            "methods broadcast over a leading axis": find(errors.broadcasting),
        },
        optional={
            "transport is isometric": find(errors.isometry),
            "transport meets the locking condition": find(errors.locking),
        },
    )
    if not result.ok:
        print(result)
    return result


def _gap(got: Tensor, wanted: Tensor) -> Tensor:
    return _ratio((got - wanted).norm(), wanted.norm())


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    """With 0/0 = 0, for a manifold of a single point, such as a box whose bounds are equal."""
    return (a / b).where((a != 0) | (b != 0), 0)


def _worst(*errors: Tensor) -> Tensor:
    return torch.stack(errors).max()


class _Errors:
    """Each method returns the relative error of one property."""

    def __init__(self, adapter: Adapter, x: Tensor, seed: int) -> None:
        self.adapter, self._given, self._seed = adapter, x, seed

    @cached_property
    def x(self) -> Tensor:
        return self.adapter.well_inside(self._given, self._given)[0]

    def _tangent(self, which: int) -> Tensor:
        """Long enough for curvature to show, short enough for any retraction."""
        u = self.adapter.project(self.x, RandomVectors(self._seed + which)(self.x))
        u = _ratio(0.3 * u, self.adapter.lengths(self.x, u).max())
        u = self.adapter.well_inside(self._given, u)[1]
        inverse = self.adapter.inverse_max_step(self.x, u)
        return u if inverse is None else u / (2 * inverse).clamp_min(1)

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
        return _ratio((self._inner(x, u, v) - self._inner(x, v, u)).abs(), size)

    def gradient(self) -> Tensor:
        x, euclidean = self.x, RandomVectors(self._seed + 2)(self.x)
        gradient = self.adapter.gradient(x, euclidean)
        tangents = [self._tangent(0), self._tangent(1), self.adapter.project(x, gradient)]
        by_metric = torch.stack([_ratio(self._inner(x, gradient, u), u.norm()) for u in tangents])
        direct = torch.stack(
            [_ratio((as_real(euclidean) * as_real(u)).sum(), u.norm()) for u in tangents]
        )
        return _worst(_gap(by_metric, direct), _gap(tangents[-1], gradient))

    def retraction_stays(self) -> Tensor:
        """At a boundary, also for a step that would cross it."""
        u, adapter = self._tangent(0), self.adapter
        error = adapter.error(adapter.retract(self.x, u))
        if isinstance(adapter, Polyhedron):
            across = adapter.project(self._given, RandomVectors(self._seed)(self.x))
            return _worst(error, adapter.error(adapter.retract(self._given, across)))
        return error

    def retraction_order(self) -> Tensor:
        u = self._tangent(0)
        jump = (self.adapter.retract(self.x, 0 * u) - self.x).norm()
        still = _ratio(jump, self.x.norm() + u.norm())
        velocity = self.adapter.velocity(self.x, u)(0.0)
        if isinstance(self.adapter, Polyhedron):  # its velocity is a formula, and not measured
            velocity = (self.adapter.retract(self.x, u) - self.adapter.retract(self.x, -u)) / 2
        return _worst(still, _gap(velocity, u))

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
        beta = _ratio(self.adapter.lengths(self.x, u), self.adapter.lengths(y, velocity))
        return _gap(moved, beta * velocity)
