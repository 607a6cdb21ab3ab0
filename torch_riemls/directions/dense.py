"""Quasi-Newton directions from a full matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..space.basis import Basis
from ..space.iterate import Iterate, Move, Preconditioner
from ..space.product import Point, Space
from .base import Direction, QuasiNewtonOptions
from .updates import SR1, UpdateRule, apply_rule

# After this many steps in a row that were too short, H is enlarged. Without that, the problems of
# Moré, Garbow and Hillstrom need up to 1.8 times as many evaluations to converge.
_SHORT_STEPS = 8
# A step within this relative distance of the proposed one was made along it. Projecting a float32
# direction changes it by less.
_SAME_DIRECTION = 1e-3


class Dense(Direction):
    """−Hg or −B⁻¹g, in an orthonormal basis that follows the point.

    Since the basis is transported, the matrix need not be (Huang, Gallivan and Absil, SIAM J.
    Optim. 25, 2015). The initial matrix is scaled by γ just before its first update.

    BFGS is slow to enlarge an H that is too small, as it is near a singular minimum. So with
    `initial_scale="auto"`, H is multiplied by sᵀBs/sᵀy once that has exceeded 1 for several steps.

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
        self._is_automatic = isinstance(options.initial_scale, str | tuple)
        is_fitted = self._is_automatic and initial_operator is None
        self._rescales = is_fitted and rule.needs_positive_curvature
        self._basis: Basis | None = None
        self.reset()

    @property
    def has_memory(self) -> bool:
        return self._learnt

    @property
    def is_scaled(self) -> bool:
        return self._learnt or self._initial_operator is not None

    def reset(self) -> None:
        self._matrix: Tensor | None = None
        self._proposal: Tensor | None = None
        self._learnt = False
        self._short_steps = 0

    def jump(self) -> None:
        self.reset()
        self._basis = None

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        basis = self._basis_at(here.point)
        matrix = self._matrix_at(here.point, precondition)
        hg = self._inverse_hessian_times(matrix, basis.components(here.point, here.gradient))
        self._proposal = hg * (-1 if self._learnt else -self._options.factor)
        return basis.vector(self._proposal)

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        s, y, bs = self._follow(move)
        if move.is_restricted and self._eliminate_held(move):
            bs = None
            # If the other entries have hardly moved, y is the doing of those that were stopped.
            if s.norm() <= self._space.eps**0.5 * move.step * move.original_direction.norm():
                return False
        ss, sy, yy = torch.stack([s @ s, s @ y, y @ y]).tolist()
        if not self._options.accepts(move, (ss, sy, yy), self._rule.needs_positive_curvature):
            return False

        is_first, self._learnt = not self._learnt, True
        matrix = self._matrix_at(move.end.point, precondition)
        gamma = self._first_scale(matrix, s, y) if is_first else self._enlargement(s, sy, bs)
        if gamma != 1:
            matrix.mul_(gamma if self._rule.inverse else 1 / gamma)
            # After γ = ⟨s,y⟩/⟨y,Hy⟩, SR1's update is 0/0 in one form and singular in the other.
            if is_first and self._options.factor == 1 and isinstance(self._rule, SR1):
                return True
        return apply_rule(self._rule, matrix, s, y, None if bs is None else bs / gamma)

    def _follow(self, move: Move) -> tuple[Tensor, Tensor, Tensor | None]:
        """Move the basis along. Returns the components of s, of y and, if it is known, of Bs."""
        start, end = move.start, move.end
        basis, step = self._basis_at(start.point), move.step * move.original_direction
        g, d = basis.components(start.point, torch.stack([start.gradient, move.original_direction]))
        old_g = g
        if move.is_restricted:
            free = move.free_part(move.original_direction)
            d, old_g = basis.components(start.point, torch.stack(free))
        basis.follow(start.point, end.point, step, self._options.reproject)
        s, y = move.step * d, basis.components(end.point, end.gradient) / move.locking - old_g
        if self._proposal is None or not (d - self._proposal).norm() < _SAME_DIRECTION * d.norm():
            return s, y, None  # the loop has replaced the proposal
        factor = 1.0 if self._learnt else self._options.factor
        return s, y, -move.step * factor * g  # since s = −step·factor·Hg

    def _eliminate_held(self, move: Move) -> bool:
        """Cut off the entries that a bound has begun to hold. Returns whether there were any."""
        start, end, matrix = move.start, move.end, self._matrix
        before, after = (self._space.held(each.point, each.gradient) for each in (start, end))
        entries = (after > before).nonzero()
        if matrix is None or not len(entries):
            return False
        axes = after.new_zeros(len(entries), len(after)).scatter_(1, entries, 1.0)
        normals = self._basis_at(end.point).components(end.point, axes)
        h = _eliminate(matrix if self._rule.inverse else torch.linalg.inv_ex(matrix)[0], normals)
        matrix.copy_(h if self._rule.inverse else torch.linalg.inv_ex(h)[0])
        return True

    def _first_scale(self, matrix: Tensor, s: Tensor, y: Tensor) -> float:
        """γ = ⟨s,y⟩/⟨y,H₀y⟩. By default the user's own initial operator is taken as it is."""
        is_given = self._is_automatic and self._initial_operator is not None
        if is_given or self._options.initial_scale is None:
            return 1.0
        gamma = abs((s @ y / (y @ self._inverse_hessian_times(matrix, y))).item())
        return self._options.factor * (gamma if 0 < gamma < torch.inf else 1.0)

    def _enlargement(self, s: Tensor, sy: float, bs: Tensor | None) -> float:
        """Count the steps that were too short. After enough of them, return sᵀBs/sᵀy, else 1."""
        if bs is None or not self._rescales:
            return 1.0
        shortfall = (s @ bs).item() / sy
        self._short_steps = self._short_steps + 1 if shortfall > 1 else 0
        return shortfall if self._short_steps >= _SHORT_STEPS else 1.0

    def _inverse_hessian_times(self, matrix: Tensor, v: Tensor) -> Tensor:
        return matrix @ v if self._rule.inverse else torch.linalg.solve_ex(matrix, v).result

    def _basis_at(self, point: Point) -> Basis:
        """The basis. If there is none yet, it is chosen at this point."""
        if self._basis is None:
            basis = Basis.at(self._space, point)
            if self._user_basis is not None:
                basis.turn_to(point, self._user_basis(point))
            self._basis = basis
        return self._basis

    def _matrix_at(self, point: Point, precondition: Preconditioner | None) -> Tensor:
        """The matrix. If there is none yet, it is the initial one at this point."""
        if self._matrix is None:
            basis, given = self._basis_at(point), self._initial_operator
            n = basis.dimension
            if given is not None and given.shape != (n, n):
                raise ValueError(
                    f"initial_operator must be {n}×{n}, the dimension of the manifold of the "
                    f"parameters in use, not {tuple(given.shape)}."
                )
            matrix = point.x.new_empty(n, n, dtype=torch.float64)
            if given is not None:
                matrix.copy_(given)
            else:
                basis.write_operator(point, precondition and partial(precondition, point), matrix)
                if precondition and not self._rule.inverse:
                    matrix.copy_(torch.linalg.inv_ex(matrix).inverse)
            self._matrix = matrix
        return self._matrix

    def state(self) -> dict[str, Any]:
        return {
            "matrix": self._matrix,
            "learnt": self._learnt,
            "short_steps": self._short_steps,
            "basis": self._basis and self._basis.stacks,
            "rotation": self._basis and self._basis.rotation,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._matrix, self._learnt = state["matrix"], state["learnt"]
        if self._matrix is not None and self._matrix.is_inference():
            with torch.inference_mode(False):  # or no later step could update it in place
                self._matrix = self._matrix.clone()
        self._short_steps = state["short_steps"]
        self._basis = state["basis"] and Basis(self._space, state["basis"], state["rotation"])


def _eliminate(h: Tensor, normals: Tensor) -> Tensor:
    """The inverse Hessian H with the rows of N, the `normals`, cut off from all other directions.

    With G = NHNᵀ it is H − HNᵀG⁻¹NH + NᵀDN. The first two terms are the inverse of the free
    entries' own Hessian, which the free block of H is not (Nocedal and Wright, section 16.2). D
    holds the reciprocals of the diagonal of G⁻¹, and gives an entry its scale when it is set free.
    """
    images = normals @ h
    inverse = torch.linalg.inv_ex(images @ normals.T).inverse
    return h - images.T @ (inverse @ images) + normals.T @ (normals / inverse.diagonal()[:, None])
