"""Update rules that also rescale the whole matrix in every iteration."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

from ..linesearch import LineSearch, StrongWolfe
from .updates import PARALLEL, BroydenTerms, UpdateRule


class SelfScaled(UpdateRule, ABC):
    """An inverse update of Broyden's family, applied to H/τ. A subclass chooses φ and τ."""

    # Only the first pair sets the scale. From then on the rule corrects it by itself.
    initial_scale = 1.0

    def __init__(self) -> None:
        """There is no direct form, and so no setting."""

    @abstractmethod
    def factors(self, b: float, h: float, dimension: int) -> tuple[float, float]:
        """φ and τ, from b = sᵀBs/sᵀy and h = yᵀHy/sᵀy."""

    def update_in_place(self, matrix: Tensor, s: Tensor, y: Tensor, bs: Tensor | None) -> bool:
        assert bs is not None
        terms = BroydenTerms.of(matrix, y, s)
        if terms is None:
            return False
        b, h = (s @ bs).item() / terms.b, terms.c / terms.b
        if not 0 < b * h < math.inf:
            return False
        terms.update(matrix, *self.factors(b, h, len(s)))
        return True

    def default_search(self) -> LineSearch:
        # H is kept on the large side, so the step 1 is often too long.
        return StrongWolfe(initial_step="interpolated")


class SelfScaledBFGS(SelfScaled):
    """BFGS that first enlarges H whenever the last step has shown it to be too small.

    The update is BFGS's, applied to H/τ with τ = min(1, sᵀy/sᵀBs) (Al-Baali, 1998). Unless you
    choose otherwise, the optimizer then uses `initial_scale=1` and
    `line_search=StrongWolfe(initial_step="interpolated")`.
    """

    def factors(self, b: float, h: float, dimension: int) -> tuple[float, float]:
        return 1.0, min(1.0, 1 / b)


class SelfScaledBroyden(SelfScaled):
    """Chooses a scale and a member of Broyden's family in every iteration.

    On small physics-informed networks it ends orders of magnitude below BFGS. The update is
    Al-Baali's (1998), as Urbán, Stefanou and Pons use it (J. Comput. Phys. 523, 2025). In
    dimension n it is

        H₊ = (H − HyyᵀH/yᵀHy + φ·yᵀHy·vvᵀ)/τ + ssᵀ/sᵀy,    v = s/sᵀy − Hy/yᵀHy,
        b = sᵀBs/sᵀy,    h = yᵀHy/sᵀy,    a = bh − 1,
        ρ⁻ = min(1, h·(1 − √(a/(1 + a)))),    ρ⁺ = min(1, 1/b),
        θ = max((ρ⁻ − 1)/a, min(1/ρ⁻, (1 − b)/b)),    σ = 1 + aθ,    σ′ = σ^(1/(1 − n)),
        φ = (1 − θ)/σ,    τ = min(ρ⁺σ′, σ) if θ ≤ 0, and otherwise ρ⁺·min(σ′, 1/θ).

    Unless you choose otherwise, the optimizer then uses `initial_scale=1` and
    `line_search=StrongWolfe(initial_step="interpolated")`.
    """

    def factors(self, b: float, h: float, dimension: int) -> tuple[float, float]:
        a, rho_plus = b * h - 1, min(1.0, 1 / b)
        if dimension == 1 or a <= PARALLEL:  # then v = 0, and this is the limit of τ
            return 1.0, rho_plus
        # This equals h·(1 − √(a/(1 + a))), which would cancel for a large a.
        rho_minus = min(1.0, 1 / (b * (1 + math.sqrt(a / (1 + a)))))
        theta = max((rho_minus - 1) / a, min(1 / rho_minus, (1 - b) / b))
        sigma = max(1 + a * theta, rho_minus)  # only rounding could make it less
        root = sigma ** (1 / (1 - dimension))
        tau = min(rho_plus * root, sigma) if theta <= 0 else rho_plus * min(root, 1 / theta)
        return (1 - theta) / sigma, tau
