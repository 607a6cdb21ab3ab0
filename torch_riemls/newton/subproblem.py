"""The trust-region subproblem, solved exactly in the Hessian's eigenbasis."""

import math

import numpy as np

from ..linear.host import Array

_TOLERANCE = 1e-12
_MOST_ITERATIONS = 100  # Newton's method takes about five


def minimize_in_ball(eigenvalues: Array, gradient: Array, radius: float) -> tuple[Array, bool]:
    """The least of g·s + ½Σλᵢsᵢ² over ‖s‖ ≤ radius, and whether it lies inside.

    It is s = −g/(λ + μ), with the least μ ≥ max(0, −min λ) at which that fits. Newton's method on
    1/‖s(μ)‖ finds μ, and rises to it monotonically. In the *hard case*, g has no part along a
    negative least eigenvalue, and s is completed to the boundary along that eigenvector. See Moré
    and Sorensen, "Computing a trust region step" (SIAM J. Sci. Stat. Comput. 4, 1983).
    """
    lowest = int(eigenvalues.argmin())
    is_indefinite = eigenvalues[lowest] < 0
    # `shift` is μ less its lower bound, so that it keeps its digits even if it is tiny.
    gaps = eigenvalues - min(eigenvalues[lowest], 0.0)
    is_used = gradient != 0
    rhs, gaps = -gradient[is_used] / radius, gaps[is_used]
    shift = (np.abs(rhs) - gaps).max(initial=0.0)
    for _ in range(_MOST_ITERATIONS):
        parts = rhs / (gaps + shift)
        norm = math.sqrt(parts @ parts)
        if not norm > 1 + _TOLERANCE:
            break
        shift += (norm - 1) * norm**2 / (parts @ (parts / (gaps + shift)))
    step = np.zeros_like(gradient)
    step[is_used] = parts
    if is_indefinite and shift == 0:
        step[lowest] = math.sqrt(max(1 - norm**2, 0.0))
    return radius * step, bool(shift == 0 and not is_indefinite)
