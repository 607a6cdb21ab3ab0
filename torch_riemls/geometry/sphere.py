"""The unit sphere, real or complex, or its intersection with a subspace."""

import torch
from torch import Tensor

from .base import Curve, CurvePoint, Geometry, HessianMap, for_each_entry, row_dot, row_norm


class Sphere(Geometry):
    """The metric is Re uᴴv, and coordinates are ambient. The retraction is (x + u)/‖x + u‖.

    Transport keeps a vector, and only the direction is projected. See Absil, Mahony and Sepulchre,
    Optimization Algorithms on Matrix Manifolds (2008), example 4.1.1.
    """

    ndim = 1
    is_compact = True

    def __init__(self, projector: Tensor | None) -> None:
        self._projector = projector

    def _in_subspace(self, v: Tensor) -> Tensor:
        return v if self._projector is None else (v.unsqueeze(-2) @ self._projector).squeeze(-2)

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        v = self._in_subspace(v)
        return torch.addcmul(v, frame, for_each_entry(row_dot(frame, v), v), value=-1)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        return self.project(frame, euclidean)

    def hessian(self, frame: Tensor, euclidean: Tensor) -> HessianMap:
        normal = row_dot(frame, euclidean)
        return lambda v, hu: self.project(frame, torch.addcmul(hu, normal, v, value=-1))

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        def at(t: float, length: float) -> CurvePoint:
            y = self._in_subspace(torch.add(frame, v, alpha=t))
            norm = for_each_entry(row_norm(y), y)
            return CurvePoint(y.div_(norm), y, v / norm)

        return Curve(at)

    def transport_basis(self, start: Tensor, end: Tensor, step: Tensor, v: Tensor) -> Tensor:
        """Parallel transport along the great circle."""
        return v - row_dot(end, v) / (1 + row_dot(start, end)) * (start + end)
