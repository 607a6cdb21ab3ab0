"""The move along a manifold, for steps that nobody evaluates.

A line search needs each curve's velocity, and can ask the host whether a point is valid. Training
needs neither, and has faster ways on the commonest manifolds.
"""

import math

import geoopt
import torch
from torch import Tensor

from ..geometry.adapted.adapter import Adapter
from ..geometry.base import Geometry, identity_like, minus_product, row_dot, row_norm
from ..geometry.lorentz import Lorentz
from ..geometry.simplex import Simplex
from ..geometry.sphere import Sphere
from ..geometry.stereographic import Ball
from ..geometry.stiefel import EUCLIDEAN, GRASSMANN, Stiefel
from ..manifolds.orthonormal import Grassmann, Orthonormal

_MOST_HALVINGS = 20  # to a millionth
# Up to this Frobenius norm of a step, one Cholesky QR is exact to rounding. It is a turn of 72°.
_LONGEST_TURN = 3.0
# Two Newton-Schulz iterations of the third order are exact to float32's rounding up to this norm,
# and three to float64's.
_LONGEST_POLAR_TURN = 0.5
# LAPACK takes a stack of matrices one at a time. Up to this many columns, products are faster.
_POLAR_COLUMNS = 32
# The radius of the wall in the unit ball, where geoopt puts it.
_WALL = {torch.float32: 1 - 4e-3, torch.float64: 1 - 1e-5}


class Move:
    """Along any geometry's own curve. Points and vectors are arranged as the geometry expects.

    Attributes:
        is_entrywise: Whether each entry has a second moment of its own. Otherwise each point has
            one, so that the direction does not depend on the choice of coordinates.
        carries_momentum: Whether `step` changes the coordinates of the momentum.
        is_plain: Whether the entries are ordinary numbers, with or without bounds.
    """

    def __init__(self, geometry: Geometry, adapter: Adapter | None) -> None:
        self.geometry, self.adapter = geometry, adapter
        self.is_plain = geometry.tuned and geometry.ndim == 0
        self.is_entrywise = geometry.ndim == 0 or geometry.is_compact
        self.carries_momentum = not geometry.tuned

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

    def step(
        self, x: Tensor, frame: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None
    ) -> Tensor:
        """The point that u leads to. It may overwrite x and u, and carries the momentum in place.

        A point whose step is too long for the retraction takes a shorter one.
        """
        geometry = self.geometry
        u = geometry.feasible_direction(frame, u, gradient)
        curve = geometry.curve(frame, u)
        if curve.rate is not None:
            u = u / self._for_each_point(curve.rate.clamp_min(1), u)
            curve = geometry.curve(frame, u)
        for t in (0.5**halvings for halvings in range(_MOST_HALVINGS)):
            if end := curve.at(t, math.inf):
                if momentum is not None:
                    momentum.copy_(geometry.transport(frame, end.frame, t * u, momentum))
                if end.valid is None:
                    return end.x
                return end.x.where(self._for_each_point(end.valid, x), x)
        return x

    def _for_each_point(self, values: Tensor, like: Tensor) -> Tensor:
        return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


class FlatMove(Move):
    def step(
        self, x: Tensor, frame: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None
    ) -> Tensor:
        return x.add_(u)


class SphereMove(Move):
    """(x + u)/‖x + u‖."""

    def step(
        self, x: Tensor, frame: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None
    ) -> Tensor:
        y = self.geometry.project(x, u).add_(x)
        return y.div_(row_norm(y))


class StiefelMove(Move):
    """The polar factor of x + u for few columns, and its Q factor for many.

    The polar factor comes from y ← y(I − E/2 + 3E²/8) with E = yᴴy − I, which cubes the error
    (Björck and Bowie, SIAM J. Numer. Anal. 8, 1971). The Q factor comes from yᴴy = RᴴR.
    """

    def step(
        self, x: Tensor, frame: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None
    ) -> Tensor:
        is_polar = x.shape[-1] <= _POLAR_COLUMNS
        u = self.geometry.project(x, u)
        length = torch.linalg.vector_norm(u, dim=(-2, -1), keepdim=True)
        longest = _LONGEST_POLAR_TURN if is_polar else _LONGEST_TURN
        y = torch.addcdiv(x, u, length.div_(longest).clamp_min_(1))
        if not is_polar:
            r = torch.linalg.cholesky_ex(y.mH @ y).L.mH
            return torch.linalg.solve_triangular(r, y, upper=True, left=False)
        y, identity = y.reshape(-1, *y.shape[-2:]), identity_like(y)
        for _ in range(2 if y.real.dtype is torch.float32 else 3):
            error = (y.mH @ y).sub_(identity)
            y = minus_product(y, y, torch.baddbmm(error, error, error, beta=1 / 2, alpha=-3 / 8))
        return y.view(x.shape)


class HyperbolicMove(Move):
    """Along geodesics, with the momentum carried by parallel transport.

    In the unit ball, the coordinates u lead from p to p ⊕ w, where w = tanh(‖u‖/2)·u/‖u‖ and ⊕ is
    Möbius addition. Transport turns coordinates by the gyration gyr[p, w] (Ganea, Bécigneul and
    Hofmann, "Hyperbolic neural networks", NeurIPS 2018). Far from the origin, a long step that is
    aimed only slightly wrong ends farther out than it began, so neither can be approximated.
    """

    def __init__(self, geometry: Geometry, adapter: Adapter) -> None:
        super().__init__(geometry, adapter)
        self.carries_momentum = True
        self._is_sheet, constant = isinstance(geometry, Lorentz), adapter.numbers[0]
        self.radius: float = math.sqrt(constant if self._is_sheet else -1 / constant)

    def step(
        self, x: Tensor, frame: Tensor, u: Tensor, gradient: Tensor, momentum: Tensor | None
    ) -> Tensor:
        if self._is_sheet:
            p, u = x[..., 1:] / (self.radius + x[..., :1]), u[..., 1:]
            momentum = None if momentum is None else momentum[..., 1:]
        else:
            p = x / self.radius
        length = row_norm(u).clamp_min_(torch.finfo(u.dtype).tiny ** 0.5)
        w = u * torch.tanh(length / (2 * self.radius)).clamp_max_(_WALL[u.dtype]).div_(length)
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
        wall = torch.full_like(squared_norm, _WALL[squared_norm.dtype])
        if self._is_sheet:
            return wall.maximum(squared_norm.sqrt())
        assert self.adapter is not None
        return wall.fill_(self.adapter.numbers[1] / self.radius)


def move_for(geometry: Geometry, adapter: Adapter | None) -> Move:
    if adapter is None:
        return FlatMove(geometry, adapter)
    if isinstance(geometry, Stiefel):
        # The second moments undo a metric's weights anyway, and this metric costs least.
        weight = GRASSMANN if isinstance(adapter.manifold, Grassmann) else EUCLIDEAN
        return StiefelMove(Stiefel(weight), adapter)
    if isinstance(geometry, Sphere) and getattr(adapter.manifold, "projector", None) is None:
        return SphereMove(geometry, adapter)
    if isinstance(geometry, Ball | Lorentz):
        return HyperbolicMove(geometry, adapter)
    return Move(geometry, adapter)
