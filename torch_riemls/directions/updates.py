"""Rules that update a quasi-Newton matrix (Nocedal and Wright, chapter 6).

B approximates the Hessian and H its inverse. They must satisfy Bs = y and Hy = s, so each
formula is written once, for a matrix M with Mu = v.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import arguments
from ..linesearch import LineSearch, StrongWolfe

# DFP corrects a poor matrix only if its steps are nearly exact (Powell, 1986). So does any member
# of Broyden's family that has more than this fraction of DFP in it.
_NEARLY_DFP = 0.9
_NEARLY_EXACT_C2 = 0.1
# Two vectors count as parallel if the squared tangent of their angle is at most this.
PARALLEL = 1e-12
# The rounding error of a product with the matrix, in units of the dtype's precision.
_ROUNDING = 8


class UpdateRule(arguments.PrintsAsCall):
    """Corrects the matrix of `RiemannianQuasiNewton` after a step s changed the gradient by y.

    A subclass defines one of two methods. `update` is the simpler. `update_in_place` also gets Bs,
    and need not allocate a second matrix. The optimizer calls the one that the subclass defines.
    All tensors are float64, in an orthonormal basis of the tangent space.

    A rule holds settings only, since a `state_dict` does not include it.

    Attributes:
        inverse: Whether the matrix is the inverse Hessian's approximation H, so that a direction
            costs O(n²), or the Hessian's approximation B, so that it costs O(n³).
        needs_positive_curvature: Whether pairs with ⟨s,y⟩ ≤ 0 are withheld from the rule.
        needs_bs: Whether `update_in_place` must always get Bs. It is usually known from the
            gradient, but now and then it costs a linear solve. False in `Broyden` and `SR1`.
        initial_scale: The optimizer's `initial_scale`, unless the user gives one.
    """

    inverse: bool = True
    needs_positive_curvature: bool = True
    needs_bs: bool = True
    initial_scale: float | str | None = "auto"

    def __init__(self, inverse: bool = True) -> None:
        self.inverse = bool(inverse)

    def update(self, matrix: Tensor, s: Tensor, y: Tensor) -> Tensor | None:
        """Return the new matrix, or `None` to skip the pair. The arguments are left as they are."""
        updated = matrix.clone()
        bs = _hessian_times(self, matrix, s) if self.needs_bs else None
        return updated if self.update_in_place(updated, s, y, bs) else None

    def update_in_place(self, matrix: Tensor, s: Tensor, y: Tensor, bs: Tensor | None) -> bool:
        """Overwrite the matrix and return True, or leave it and return False to skip the pair.

        Args:
            matrix: H if the rule is `inverse`, and otherwise B.
            s: The step.
            y: The change of the gradient.
            bs: Bs, which is H⁻¹s. It is never `None` unless `needs_bs` is false.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update or update_in_place.")

    def default_search(self) -> LineSearch:
        """The optimizer's `line_search`, unless the user gives one."""
        return StrongWolfe()


def defined_method(rule: UpdateRule) -> str | None:
    """The name of the update method that the rule defines. If both, that of the later subclass."""
    for owner in (rule, *type(rule).__mro__):
        if owner is UpdateRule:
            break
        for name in ("update_in_place", "update"):
            if name in vars(owner):
                return name
    return None


def apply_rule(rule: UpdateRule, matrix: Tensor, s: Tensor, y: Tensor, bs: Tensor | None) -> bool:
    """Update the matrix in place by any rule. `bs` is Bs if that is known."""
    if defined_method(rule) == "update":
        updated = rule.update(matrix.clone(), s, y)  # the rule may keep or change its argument
        if updated is None:
            return False
        if not isinstance(updated, Tensor) or updated.shape != matrix.shape:
            raise TypeError(
                f"{type(rule).__name__}.update must return a tensor of the matrix's shape, "
                f"{tuple(matrix.shape)}, or None to skip the pair."
            )
        matrix.copy_(updated)
        return True
    if bs is None and rule.needs_bs:
        bs = _hessian_times(rule, matrix, s)
    is_updated = rule.update_in_place(matrix, s, y, bs)
    if is_updated is None:
        raise TypeError(
            f"{type(rule).__name__}.update_in_place must return True if it has changed the matrix, "
            "and False if it has skipped the pair."
        )
    return bool(is_updated)


def _hessian_times(rule: UpdateRule, matrix: Tensor, s: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, s).result if rule.inverse else matrix @ s


class BroydenTerms(NamedTuple):
    """What all updates of Broyden's family are made of: v, Mu, b = uᵀv and c = uᵀMu."""

    u: Tensor
    v: Tensor
    mu: Tensor
    b: float
    c: float

    @classmethod
    def of(cls, matrix: Tensor, u: Tensor, v: Tensor) -> "BroydenTerms | None":
        """`None` if the pair or the matrix has no positive curvature along u."""
        mu = matrix @ u
        b, c = torch.stack([u @ v, u @ mu]).tolist()
        return cls(u, v, mu, b, c) if b > 0 and c > 0 else None

    def update(self, matrix: Tensor, phi: float, tau: float = 1.0) -> None:
        """M ← (M − MuuᵀM/c + φ·c·wwᵀ)/τ + vvᵀ/b with w = v/b − Mu/c, as one term of rank two."""
        u, v, mu, b, c = self
        left = right = torch.stack([v, mu])
        if tau != 1:
            # Rounding leaves M slightly asymmetric. If Mu stood in for Mᵀu, no update would
            # correct that part, and every division by τ would enlarge it.
            right = torch.stack([v, u @ matrix])
        # Expanded in v and Mu. At φ = 1 the two large terms in MuuᵀM then cancel exactly.
        cross = -phi / b / tau
        weights = [[(1 + phi * c / b / tau) / b, cross], [cross, (phi - 1) / c / tau]]
        matrix.addmm_(left.T, left.new_tensor(weights) @ right, beta=1 / tau)


class Broyden(UpdateRule):
    """M₊ = M − MuuᵀM/c + vvᵀ/b + φ·c·wwᵀ, with b = uᵀv, c = uᵀMu and w = v/b − Mu/c.

    In the direct form φ = 0 is BFGS and φ = 1 is DFP; in the inverse form it is the reverse.

    Args:
        phi: A number, or `"davidon"` for the factor that best conditions M⁻¹M₊ (Davidon, 1975):
            with a = vᵀM⁻¹v, b(a − b)/(ac − b²) if b ≤ 2ac/(a + c), and b/(b − c) otherwise.
    """

    needs_bs = False  # Davidon's factor makes its own solve where Bs is not known

    def __init__(self, phi: float | str, inverse: bool = True) -> None:
        self.phi: float | str = (
            arguments.choice("phi", phi.lower(), ["davidon"])
            if isinstance(phi, str)
            else arguments.number("phi", phi, low=-math.inf)
        )
        super().__init__(inverse)

    def update_in_place(self, matrix: Tensor, s: Tensor, y: Tensor, bs: Tensor | None) -> bool:
        u, v = (y, s) if self.inverse else (s, y)
        terms = BroydenTerms.of(matrix, u, v)
        if terms is None:
            return False
        phi = self.phi
        if isinstance(phi, str):
            solved = bs if self.inverse and bs is not None else torch.linalg.solve_ex(matrix, v)[0]
            phi = _davidon((v @ solved).item(), terms.b, terms.c)
        terms.update(matrix, phi)
        return True

    def default_search(self) -> LineSearch:
        if isinstance(self.phi, str):
            return StrongWolfe()
        share_of_dfp = 1 - self.phi if self.inverse else self.phi
        return StrongWolfe(c2=_NEARLY_EXACT_C2) if share_of_dfp > _NEARLY_DFP else StrongWolfe()


def _davidon(a: float, b: float, c: float) -> float:
    a, c = a / b, c / b
    if not a * c - 1 > PARALLEL:  # v is parallel to Mu, so w = 0 and every factor gives one matrix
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
    needs_bs = False

    def __init__(self, r: float = 1e-8, inverse: bool = True) -> None:
        self.r = arguments.number("r", r, high=1, ends="[)")
        super().__init__(inverse)

    def update_in_place(self, matrix: Tensor, s: Tensor, y: Tensor, bs: Tensor | None) -> bool:
        u, v = (y, s) if self.inverse else (s, y)
        w = v - matrix @ u
        wu, u_norm, w_norm, v_norm = torch.stack([w @ u, u.norm(), w.norm(), v.norm()]).tolist()
        # The second term is the rounding of wᵀu, which a pair that M already fits comes down to.
        floor = self.r * w_norm + _ROUNDING * torch.finfo(w.dtype).eps * v_norm
        if not abs(wu) > floor * u_norm:
            return False
        matrix.addmm_(w[:, None], w[None] / wu)
        return True
