"""Rules that update a quasi-Newton matrix (Nocedal and Wright, chapter 6).

B approximates the Hessian and H its inverse. They must satisfy Bs = y and Hy = s, so each
formula is written once, for a matrix M with Mu = v.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .. import arguments


class UpdateRule(arguments.Settings, ABC):
    """Settings only, like a search. A subclass defines `update`.

    Attributes:
        inverse: Whether the matrix is H, so that a direction costs O(n²), or B, and O(n³).
        needs_positive_curvature: Whether pairs with ⟨s,y⟩ ≤ 0 are withheld from the rule.
    """

    inverse: bool = True
    needs_positive_curvature: bool = True

    def __init__(self, inverse: bool = True) -> None:
        self.inverse = bool(inverse)

    @abstractmethod
    def update(self, matrix: Tensor, s: Tensor, y: Tensor) -> Tensor | None:
        """The new matrix, or `None` to skip the pair. All are float64, in an orthonormal basis."""

    def update_knowing_bs(
        self, matrix: Tensor, s: Tensor, y: Tensor, bs: Tensor | None
    ) -> Tensor | None:
        """The optimizer also knows Bs, which spares Davidon's factor a solve."""
        return self.update(matrix, s, y)

    @property
    def curvature_constant(self) -> float:
        """c2 of the default search."""
        return 0.9


class Broyden(UpdateRule):
    """M₊ = M − MuuᵀM/c + vvᵀ/b + φ·c·wwᵀ, with b = uᵀv, c = uᵀMu and w = v/b − Mu/c.

    In the direct form φ = 0 is BFGS and φ = 1 is DFP; in the inverse form it is the reverse.

    Args:
        phi: A number, or `"davidon"` for the factor that best conditions M⁻¹M₊ (Davidon, 1975):
            with a = vᵀM⁻¹v, b(a − b)/(ac − b²) if b ≤ 2ac/(a + c), and b/(b − c) otherwise.
    """

    def __init__(self, phi: float | str, inverse: bool = True) -> None:
        self.phi: float | str = (
            arguments.choice("phi", phi.lower(), ["davidon"])
            if isinstance(phi, str)
            else arguments.number("phi", phi, low=-math.inf)
        )
        super().__init__(inverse)

    def update(self, matrix: Tensor, s: Tensor, y: Tensor) -> Tensor | None:
        return self._apply(matrix, s, y, None)

    def update_knowing_bs(
        self, matrix: Tensor, s: Tensor, y: Tensor, bs: Tensor | None
    ) -> Tensor | None:
        if type(self).update is not Broyden.update:
            return self.update(matrix, s, y)
        return self._apply(matrix, s, y, bs)

    def _apply(self, matrix: Tensor, s: Tensor, y: Tensor, bs: Tensor | None) -> Tensor | None:
        u, v = (y, s) if self.inverse else (s, y)
        image = matrix @ u
        b, c = torch.stack([u @ v, u @ image]).tolist()
        if not (b > 0 and c > 0):
            return None
        phi = self.phi
        if isinstance(phi, str):
            solved = bs if self.inverse and bs is not None else torch.linalg.solve_ex(matrix, v)[0]
            phi = _davidon((v @ solved).item(), b, c)
        # Expanded in v and Mu. At φ = 1 the two large terms in Mu·uᵀM then cancel exactly.
        both = torch.stack([v, image], 1)
        cross = -phi / b
        weights = both.new_tensor([[(1 + phi * c / b) / b, cross], [cross, (phi - 1) / c]])
        return torch.addmm(matrix, both @ weights, both.T)

    @property
    def curvature_constant(self) -> float:
        # DFP corrects a poor matrix only if its steps are nearly exact (Powell, 1986).
        towards_dfp = not isinstance(self.phi, str) and (1 - self.phi if self.inverse else self.phi)
        return 0.1 if towards_dfp > 0.9 else 0.9


def _davidon(a: float, b: float, c: float) -> float:
    a, c = a / b, c / b
    if not a * c - 1 > 1e-12:  # v is parallel to Mu, so w = 0 and every factor gives one matrix
        return 0.0
    return (a - 1) / (a * c - 1) if a + c <= 2 * a * c else 1 / (1 - c)


class BFGS(Broyden):
    """The update of Broyden, Fletcher, Goldfarb and Shanno: B₊ = B − BssᵀB/sᵀBs + yyᵀ/sᵀy."""

    def __init__(self, inverse: bool = True) -> None:
        super().__init__(1.0 if inverse else 0.0, inverse)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(inverse={self.inverse})"


class DFP(Broyden):
    """The update of Davidon, Fletcher and Powell: H₊ = H − HyyᵀH/yᵀHy + ssᵀ/sᵀy."""

    def __init__(self, inverse: bool = True) -> None:
        super().__init__(0.0 if inverse else 1.0, inverse)

    __repr__ = BFGS.__repr__


class SR1(UpdateRule):
    """The symmetric rank-one update M₊ = M + wwᵀ/wᵀu, with w = v − Mu. M may turn indefinite.

    Args:
        r: The safeguard: a pair is used only if |wᵀu| > r·‖u‖·‖w‖.
    """

    needs_positive_curvature = False

    def __init__(self, r: float = 1e-8, inverse: bool = True) -> None:
        self.r = arguments.number("r", r, high=1, ends="[)")
        super().__init__(inverse)

    def update(self, matrix: Tensor, s: Tensor, y: Tensor) -> Tensor | None:
        u, v = (y, s) if self.inverse else (s, y)
        w = v - matrix @ u
        wu, u_norm, w_norm, v_norm = torch.stack([w @ u, u.norm(), w.norm(), v.norm()]).tolist()
        # The second term is the rounding of wᵀu, which a pair that M already fits comes down to.
        floor = self.r * w_norm + 8 * torch.finfo(w.dtype).eps * v_norm
        return torch.addr(matrix, w, w / wu) if abs(wu) > floor * u_norm else None
