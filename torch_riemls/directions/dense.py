"""Quasi-Newton directions from a full matrix."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..space.basis import Basis
from ..space.iterate import Iterate, Move, Preconditioner
from ..space.product import Point, Space
from .base import Direction, QuasiNewtonOptions
from .updates import SR1, UpdateRule

_SHORT_STEPS = 8


class Dense(Direction):
    """−Hg or −B⁻¹g, in an orthonormal basis that follows the point.

    Since the basis is transported, the matrix need not be (Huang, Gallivan and Absil, SIAM J.
    Optim. 25, 2015). The initial matrix is scaled by γ just before its first update.

    BFGS is quick to shrink an H that is too large, but slow to enlarge one that is too small. With
    `initial_scale="auto"`, H is therefore first multiplied by sᵀBs/sᵀy (self-scaling) once that
    has exceeded 1 for several steps in a row, as it does near a singular minimum.

    Args:
        user_basis: Returns the user's basis at a point, as a stack of flat vectors.
    """

    learns = True
    calls_user_code = True

    def __init__(
        self,
        space: Space,
        rule: UpdateRule,
        initial_operator: Tensor | None,
        user_basis: Callable[[Point], Tensor] | None,
        options: QuasiNewtonOptions,
    ) -> None:
        self._space, self._rule, self._options = space, rule, options
        self._initial_operator, self._user_basis = initial_operator, user_basis
        self.locking, self.nondescent = options.locking, options.nondescent
        automatic = options.initial_scale == "auto" and initial_operator is None
        self._rescales = automatic and rule.needs_positive_curvature
        self._basis: Basis | None = None
        self._rotation: Tensor | None = None  # from our components to the user's
        self._proposal: Tensor | None = None
        self.reset()

    @property
    def has_memory(self) -> bool:
        return self._learnt

    @property
    def is_scaled(self) -> bool:
        return self._learnt or self._initial_operator is not None

    def reset(self) -> None:
        self._matrix: Tensor | None = None
        self._learnt = False
        self._short_steps = 0
        self._proposal = None

    def jump(self) -> None:
        self.reset()
        self._basis = None

    def _components(self, point: Point, v: Tensor) -> Tensor:
        assert self._basis is not None
        components = self._basis.components(point, v)
        return components if self._rotation is None else self._rotation @ components

    def _vector(self, components: Tensor) -> Tensor:
        assert self._basis is not None
        if self._rotation is not None:
            components = components @ self._rotation
        return self._basis.vector(components)

    def _choose_basis(self, point: Point) -> None:
        basis = Basis.at(self._space, point)
        if self._user_basis is not None:
            rotation = torch.stack([basis.components(point, v) for v in self._user_basis(point)])
            identity = torch.eye(len(rotation), dtype=rotation.dtype, device=rotation.device)
            error = (rotation @ rotation.T - identity).abs().max()
            if len(rotation) != basis.dimension or not error < 1e-4:
                raise ValueError(
                    f"basis must hold {basis.dimension} tangent vectors that are orthonormal in "
                    f"the manifold's metric; it has {len(rotation)}, off by {error:.1e}."
                )
            self._rotation = rotation
        self._basis = basis

    def _initial_matrix(self, point: Point, precondition: Preconditioner | None) -> Tensor:
        assert self._basis is not None
        n, device = self._basis.dimension, point.x.device
        if self._initial_operator is not None:
            if self._initial_operator.shape != (n, n):
                raise ValueError(
                    f"initial_operator must be {n}×{n}, the dimension of the manifold of the "
                    f"parameters in use, not {tuple(self._initial_operator.shape)}."
                )
            return self._initial_operator.to(device, torch.float64, copy=True)
        matrix = torch.eye(n, dtype=torch.float64, device=device)
        if precondition is None:
            return matrix
        images = [self._components(point, precondition(point, self._vector(e))) for e in matrix]
        matrix = torch.stack(images)
        matrix = (matrix + matrix.T) / 2
        return matrix if self._rule.inverse else torch.linalg.inv_ex(matrix).inverse

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        if self._basis is None:
            self._choose_basis(here.point)
        if self._matrix is None:
            self._matrix = self._initial_matrix(here.point, precondition)
        g = self._components(here.point, here.gradient)
        d = self._matrix @ g if self._rule.inverse else torch.linalg.solve_ex(self._matrix, g)[0]
        self._proposal = d * (-1 if self._learnt else -self._options.factor)
        return self._vector(self._proposal)

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        assert self._basis is not None
        start, end = move.start, move.end
        g = self._components(start.point, start.gradient)
        s = move.step * self._components(start.point, move.original_direction)
        step = move.step * move.original_direction
        self._basis.follow(start.point, end.point, step, self._options.reproject)
        y = self._components(end.point, end.gradient) / move.locking - g
        products = torch.stack([s @ s, s @ y, y @ y]).tolist()
        if not self._options.accepts(move, products, self._rule.needs_positive_curvature):
            return False

        matrix = self._matrix
        if matrix is None:
            matrix = self._initial_matrix(end.point, precondition)
        gamma, bs = 1.0, None
        if not self._learnt:
            gamma = self._first_scale(matrix, s, y)
        elif (
            self._proposal is not None and (s - move.step * self._proposal).norm() < 1e-3 * s.norm()
        ):
            bs = -move.step * g  # as s = −step·Hg, unless the loop replaced the proposal
            shortfall = (s @ bs).item() / products[1] if self._rescales else 0.0
            self._short_steps = self._short_steps + 1 if shortfall > 1 else 0
            if self._short_steps >= _SHORT_STEPS:
                gamma = shortfall
                bs = bs / gamma
        if gamma != 1:
            matrix = matrix * (gamma if self._rule.inverse else 1 / gamma)
        # After γ = ⟨s,y⟩/⟨y,Hy⟩, SR1's update is 0/0 in one form and singular in the other.
        fitted = not self._learnt and gamma != 1 and self._options.factor == 1
        spent = fitted and isinstance(self._rule, SR1)
        updated = matrix if spent else self._rule.update_knowing_bs(matrix, s, y, bs)
        self._matrix, self._learnt = matrix if updated is None else updated, True
        return updated is not None

    def _first_scale(self, matrix: Tensor, s: Tensor, y: Tensor) -> float:
        """γ = ⟨s,y⟩/⟨y,H₀y⟩. By default the user's own initial operator is taken as it is."""
        scale = self._options.initial_scale
        if scale is None or (scale == "auto" and self._initial_operator is not None):
            return 1.0
        image = matrix @ y if self._rule.inverse else torch.linalg.solve_ex(matrix, y)[0]
        gamma = abs((s @ y / (y @ image)).item())
        return self._options.factor * (gamma if 0 < gamma < torch.inf else 1.0)

    def state(self) -> dict[str, Any]:
        return {
            "matrix": self._matrix,
            "learnt": self._learnt,
            "short_steps": self._short_steps,
            "basis": self._basis and self._basis.stacks,
            "rotation": self._rotation,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._matrix, self._learnt = state["matrix"], state["learnt"]
        self._basis = state["basis"] and Basis(self._space, state["basis"])
        self._rotation, self._short_steps = state["rotation"], state["short_steps"]
