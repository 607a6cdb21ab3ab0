"""The move along a manifold, for steps that nobody evaluates.

A line search needs each curve's velocity, and can ask the host whether a point is valid. Training
needs neither, and has faster ways on the commonest manifolds.
"""

import math

import geoopt
import torch
from torch import Tensor

from ..manifolds.orthonormal import Grassmann, Orthonormal
from .adapted.adapter import Adapter
from .base import Geometry, identity_like, row_dot, row_norm
from .box import Box
from .lorentz import WALL, Lorentz
from .simplex import Simplex
from .sphere import Sphere
from .stereographic import Ball
from .stiefel import EUCLIDEAN, GRASSMANN, Stiefel

_MOST_HALVINGS = 20  # to a millionth
_NEGLIGIBLE_ROOM = 1e-3  # in steps
# Steps on Stiefel are clipped to these Frobenius norms. Up to the first, one Cholesky QR is exact
# to rounding. Up to the second, so are two series for the polar factor, and one errs by 2e-6.
_LONGEST_QR_STEP, _LONGEST_POLAR_STEP = 3.0, 0.3
# LAPACK takes a stack of matrices one at a time. Up to this many columns, products are faster.
_POLAR_COLUMNS = 32
# A CPU moves a stack in parts of this size, so that their many temporaries stay in its cache.
_CACHED_ENTRIES = 2**17


class Retraction:
    """Along any geometry's own curve. Points and vectors are arranged as the geometry expects.

    Attributes:
        is_entrywise: Whether each entry has a second moment of its own. Otherwise each point has
            one, so that the direction does not depend on the choice of coordinates.
        carries_momentum: Whether `step` changes the coordinates of the momentum.
        is_plain: Whether the entries are ordinary numbers, with or without bounds.
        is_flat: Whether they are so, and have no bounds.
    """

    def __init__(self, geometry: Geometry, adapter: Adapter | None) -> None:
        self.geometry, self.adapter = geometry, adapter
        self.is_plain = geometry.is_native and geometry.ndim == 0
        self.is_flat = adapter is None
        self.is_entrywise = self.is_plain or (geometry.is_native and geometry.is_compact)
        self.carries_momentum = not geometry.is_native

    def entry_size(self, shape: torch.Size) -> float:
        """The natural size of a tangent vector's entries: 1/√n for a point or column of n."""
        if isinstance(self.geometry, Simplex):
            return 1 / shape[-1]
        return shape[-self.geometry.ndim] ** -0.5 if self.geometry.ndim else 1.0

    def manual_scale(self, shape: torch.Size) -> float:
        """What a rate that the user sets is multiplied by, on a curved manifold."""
        manifold = self.adapter and self.adapter.manifold
        if self.geometry.ndim == 1 or isinstance(manifold, geoopt.Stiefel | Orthonormal):
            return shape[-self.geometry.ndim] ** -0.5
        return 1.0

    def step(self, x: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None) -> Tensor:
        """The point that u leads to. It may overwrite x and u, and carries the momentum in place.

        A point whose step is too long for the retraction takes a shorter one.
        """
        geometry, frame = self.geometry, self.geometry.frame(x)
        u = geometry.feasible_direction(frame, u, gradient)
        curve = geometry.curve(frame, u)
        if curve.inverse_max_step is not None:
            u = u / self._for_each_point(curve.inverse_max_step.clamp_min(1), u)
            curve = geometry.curve(frame, u)
        for t in (0.5**halvings for halvings in range(_MOST_HALVINGS)):
            if end := curve.at(t, math.inf):
                if momentum is not None:
                    self.carry(momentum, frame, end.frame, t * u)
                if end.valid is None:
                    return end.x
                return end.x.where(self._for_each_point(end.valid, x), x)
        return x

    def carry(self, momentum: Tensor, start: Tensor, end: Tensor, step: Tensor) -> None:
        """Transport it in place, between two frames.

        Near an edge where the metric grows, a transport that is no isometry would lengthen it with
        every step, and drive the point into that edge. So it may not get longer.
        """
        carried = self.geometry.transport(start, end, step, momentum)
        shares = self.mean_squares(start, momentum) / self.mean_squares(end, carried)
        momentum.copy_(carried * shares.nan_to_num_(1.0).clamp_max_(1).sqrt_())

    def mean_squares(self, frame: Tensor, v: Tensor) -> Tensor:
        """For each point, ‖v‖² over its number of entries."""
        squares = (v.conj() * self.geometry.lower(frame, v)).real
        axes = tuple(range(-self.geometry.ndim, 0))
        return (squares.mean(axes, keepdim=True) if axes else squares).abs()

    def _for_each_point(self, values: Tensor, like: Tensor) -> Tensor:
        return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


class SphereRetraction(Retraction):
    """(x + u)/‖x + u‖."""

    def step(self, x: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None) -> Tensor:
        y = self.geometry.project(x, u).add_(x)
        return y.div_(row_norm(y))


class BoxRetraction(Retraction):
    """An entry goes at most half way to a bound, until what is left is negligible beside its step.

    A loss may have a pole on the bound, as a likelihood has at a variance of zero. Its gradient
    then turns the entry back before it lands there.
    """

    def step(self, x: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None) -> Tensor:
        room = self.geometry.steps_to_bounds(x, u)
        share = (room / 2).clamp_max_(1).where(room > _NEGLIGIBLE_ROOM, 1)
        return super().step(x, u.mul_(share), gradient, momentum)


class DoublyStochasticRetraction(Retraction):
    """The momentum shrinks with each entry. If it kept its size, it would drive entries to zero."""

    def step(self, x: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None) -> Tensor:
        y = super().step(x, u, gradient, None)
        if momentum is not None:
            momentum.mul_(y / x)
        return y


class _EuclideanStiefel(Stiefel):
    """For a square x, the tangent part of v is (v − xvᴴx)/2, which needs no slow transposed sum."""

    def __init__(self) -> None:
        super().__init__(EUCLIDEAN)

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        if frame.shape[-1] != frame.shape[-2]:
            return super().project(frame, v)
        x, w = frame.flatten(0, -3), v.flatten(0, -3)
        return torch.baddbmm(w, x, w.mH @ x, beta=1 / 2, alpha=-1 / 2).view(v.shape)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        return self.project(frame, euclidean)


class StiefelRetraction(Retraction):
    """The polar factor of y = x + u for few columns, and its Q factor for many.

    The polar factor is y(I + E)^(−½) with E = yᴴy − I, which is uᴴu for a tangent u. Its series is
    cut off after E⁴ (Björck and Bowie, SIAM J. Numer. Anal. 8, 1971). The Q factor comes from
    yᴴy = RᴴR. A step that is too long for either is shortened.
    """

    def step(self, x: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None) -> Tensor:
        retract = _polar_factor if x.shape[-1] <= _POLAR_COLUMNS else _q_factor
        points, steps = x.flatten(0, -3), u.flatten(0, -3)
        count = max(1, _CACHED_ENTRIES // x.shape[-2:].numel()) if x.is_cpu else len(points)
        for part, step in zip(points.split(count), steps.split(count), strict=True):
            step.copy_(retract(part, self.geometry.project(part, step)))
        return steps.view(x.shape)


def _excess(matrices: Tensor, largest_norm: float) -> Tensor:
    """What each must be divided by, to have at most this Frobenius norm."""
    norms = torch.linalg.vector_norm(matrices, dim=(-2, -1), keepdim=True)
    return norms.div_(largest_norm).clamp_min_(1)


def _q_factor(x: Tensor, u: Tensor) -> Tensor:
    y = torch.addcdiv(x, u, _excess(u, _LONGEST_QR_STEP))
    r = torch.linalg.cholesky_ex(y.mH @ y).L.mH
    return torch.linalg.solve_triangular(r, y, upper=True, left=False)


def _polar_factor(x: Tensor, u: Tensor) -> Tensor:
    y = torch.addcdiv(x, u, _excess(u, _LONGEST_POLAR_STEP))
    identity = identity_like(y)
    for _ in range(1 if y.real.dtype is torch.float32 else 2):
        error = (y.mH @ y).sub_(identity)
        square = error @ error
        tail = torch.add(identity * (3 / 8), error, alpha=-5 / 16).add_(square, alpha=35 / 128)
        y = y @ error.baddbmm_(square, tail, beta=-1 / 2).add_(identity)
    return y


class HyperbolicRetraction(Retraction):
    """Along geodesics, with the momentum carried by parallel transport.

    In the unit ball, the coordinates u lead from p to p ⊕ w, where w = tanh(‖u‖/2)·u/‖u‖ and ⊕ is
    Möbius addition. Transport turns coordinates by the gyration gyr[p, w] (Ganea, Bécigneul and
    Hofmann, "Hyperbolic neural networks", NeurIPS 2018). Far from the origin, a long step that is
    aimed only slightly wrong ends farther out than it began, so neither can be approximated.
    """

    def __init__(self, geometry: Ball | Lorentz, adapter: Adapter) -> None:
        super().__init__(geometry, adapter)
        self.carries_momentum = True
        self._is_sheet = isinstance(geometry, Lorentz)
        self.radius, self._ball_wall = geometry.radius, geometry.wall

    def step(self, x: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None) -> Tensor:
        if self._is_sheet:
            p, u = x[..., 1:] / (self.radius + x[..., :1]), u[..., 1:]
            momentum = None if momentum is None else momentum[..., 1:]
        else:
            p = x / self.radius
        length = row_norm(u).clamp_min_(torch.finfo(u.dtype).tiny ** 0.5)
        w = u * torch.tanh(length / (2 * self.radius)).clamp_max_(WALL[u.dtype]).div_(length)
        pp, pw, ww = row_dot(p, p), row_dot(p, w), row_dot(w, w)
        # This is 1 + 2⟨p,w⟩ + ‖p‖²‖w‖², as a sum that does not cancel where w points against p.
        total = p + w
        gap = row_dot(total, total)
        divisor = torch.addcmul(gap, 1 - pp, 1 - ww)
        q = total.mul_(1 - pp).addcmul_(p, gap).div_(divisor)
        wall = self._wall(pp)
        q.mul_(wall.div_(row_norm(q)).clamp_max_(1))
        if momentum is not None:
            pm, wm = row_dot(p, momentum), row_dot(w, momentum)
            along_p, along_w = (1 + 2 * pw) * wm - ww * pm, pm + pp * wm
            momentum.addcmul_(p, along_p / divisor, value=2)
            momentum.addcmul_(w, along_w / divisor, value=-2)
        if not self._is_sheet:
            return q.mul_(self.radius)
        spatial = q.mul_(2 * self.radius / (1 - row_dot(q, q)))
        return torch.cat([row_dot(spatial, spatial).add_(self.radius**2).sqrt_(), spatial], -1)

    def _wall(self, squared_norm: Tensor) -> Tensor:
        """geoopt allows a start on the sheet beyond the wall. Such a point goes no farther out."""
        wall = torch.full_like(squared_norm, WALL[squared_norm.dtype])
        if self._is_sheet:
            return wall.maximum(squared_norm.sqrt())
        return wall.fill_(self._ball_wall / self.radius)


def retraction_for(geometry: Geometry, adapter: Adapter | None) -> Retraction:
    if adapter is None:
        return Retraction(geometry, adapter)
    if isinstance(geometry, Stiefel):
        # The second moments undo a metric's weights anyway, and this metric costs least.
        if isinstance(adapter.manifold, Grassmann):
            return StiefelRetraction(Stiefel(GRASSMANN), adapter)
        return StiefelRetraction(_EuclideanStiefel(), adapter)
    if isinstance(geometry, Sphere) and getattr(adapter.manifold, "projector", None) is None:
        return SphereRetraction(geometry, adapter)
    if isinstance(geometry, Box):
        return BoxRetraction(geometry, adapter)
    if isinstance(geometry, Ball | Lorentz):
        return HyperbolicRetraction(geometry, adapter)
    if isinstance(adapter.manifold, geoopt.BirkhoffPolytope):
        return DoublyStochasticRetraction(geometry, adapter)
    return Retraction(geometry, adapter)
