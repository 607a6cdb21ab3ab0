"""The model of a large problem, which forms no matrix."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from ..each.isolation import Refusal
from ..geometry.base import identity_like, row_dot, row_norm
from ..linear.conjugate_gradients import Operator, conjugate_gradients, finite_quotient
from ..linear.host import Array, beside, norm, on_host
from ..linear.jacobian import Products, safe_norm, transposed_product
from .face import Face
from .model import RANK_MARGIN, Solution, reciprocal
from .residuals import Residuals

_PROBES = 32  # the rows of the sketch
_NONLINEAR = 0.01  # products that miss Jᵀ(y + z) = Jᵀy + Jᵀz by this share are rounding
# A block of the preconditioner needs twice as many probes as it has entries, and a small ridge.
_LARGEST_BLOCK, _RIDGE = _PROBES // 2, 0.01
_FEWEST_STEPS, _MOST_STEPS = 10, 1000
# CG stops when its last step, times their number, gains this share of what all have gained (Nash
# and Sofer, 1990), or when the gradient of the model has fallen by the second factor, or to
# its rounding.
_FORCING, _REDUCTION = 0.1, 1e-5


class IterativeModel:
    """A `Model` that solves JᵀJv = −Jᵀr by conjugate gradients, with two backward passes a step.

    They stop at the region's edge (Steihaug, 1983). The *sketch* SJ, for a random S of a few rows,
    has about the same JᵀJ as J, and gives the columns' norms and the preconditioner.
    """

    def __init__(self, residuals: Residuals) -> None:
        self._residuals, self._space, x = residuals, residuals.space, residuals.start.x
        residuals.first = residuals.stop_broadcasts(x)
        self.gradient = self.norms = np.zeros(x.shape)
        self._sketch = x.new_zeros(_PROBES, *x.shape)
        self._r = self._weights = torch.zeros_like(residuals.first)

    def update(self, which: Array, x: Tensor, values: Tensor, floor: Array | float) -> Array:
        r, weights = self._residuals.loss.weighted(values.detach(), floor)
        weights = torch.ones_like(r) if weights is None else weights

        def product(y: Tensor) -> Tensor:
            return transposed_product(values, self._space, weights * y)

        probes = self._residuals.random(r.expand(_PROBES, -1, -1)).div_(_PROBES**0.5)
        sketch = torch.stack(list(map(product, probes)))
        # A parameter without effect, such as a bias before BatchNorm, has a column of rounding
        # errors. It would pass for one in huge units, but its products are not linear.
        for mixture in self._residuals.random(r.new_empty(2, _PROBES)):
            error = product(mixture.matmul(probes.movedim(0, 1))) - mixture @ sketch.movedim(0, 1)
            sketch *= ~(error.abs() > _NONLINEAR * safe_norm(sketch, 0))
        norms = on_host(safe_norm(sketch, 0))
        which = which & np.isfinite(norms).all(-1)
        self.gradient = np.where(which[:, None], on_host(product(r)), self.gradient)
        self.norms, mask = np.where(which[:, None], norms, self.norms), beside(r, which[:, None])
        self._sketch = sketch.where(mask, self._sketch)
        self._r, self._weights = r.where(mask, self._r), weights.where(mask, self._weights)
        return which

    def norms_on(self, face: Face) -> Array:
        return on_host(safe_norm(face.pull_back(self._sketch), 0))

    def solve(
        self, face: Face, scale: Array, radius: Array, size: Array, offset: Tensor | None = None
    ) -> Solution:
        x, eps = face.points.x, self._residuals.eps
        units, sizes = beside(x, reciprocal(scale)), beside(x, size[:, None])
        edge = beside(x, (radius / size)[:, None])
        if offset is None:
            self._linearize(x, units, edge > 0)

        def transposed(r: Tensor) -> Tensor:
            slopes = transposed_product(self._values, self._space, self._weights * r)
            return face.pull_back(slopes) * units

        def normal(w: Tensor) -> Tensor:
            return transposed(self._image(face.embed(w * units)))

        b = transposed((self._r if offset is None else self._r + self._image(offset)) / -sizes)
        precondition = _block_jacobi(face, face.pull_back(self._sketch) * units)
        square = row_dot(b, precondition(b))
        least_square = (_REDUCTION**2 * square).clamp_min_((RANK_MARGIN * eps) ** 2)
        w, total, is_cut = torch.zeros_like(b), torch.zeros_like(sizes), ~(edge > 0)
        is_active = ~is_cut & (square > least_square)
        steps = conjugate_gradients(normal, b, row_dot, precondition, finite_quotient)
        for count, (direction, curvature, square, next_square) in enumerate(steps, 1):
            step = finite_quotient(square, curvature.clamp_min(0))
            if (is_outside := is_active & (row_norm(w + step * direction) > edge)).any():
                step, is_cut = step.minimum(_step_to_edge(w, direction, edge)), is_cut | is_outside
            gain = (step * (2 * square - step * curvature)).where(is_active, 0)
            w, total = torch.where(is_active, w + step * direction, w), total + gain
            # A gain that would pass for convergence must be the whole one.
            goes_on = (count * gain > _FORCING * total) | (total < eps) | (count < _FEWEST_STEPS)
            is_active &= goes_on & ~is_cut & (step > 0) & (next_square > least_square)
            if count == _MOST_STEPS or not is_active.any():
                break
        predicted, remaining = on_host(torch.cat([total, total.masked_fill(is_cut, np.inf)], 1)).T
        v = on_host(face.project(w * sizes * units))
        return Solution(v, norm(v * scale), predicted, remaining)

    def decrease(self, change: Tensor, size: Array) -> Array:
        r, image = (each / beside(change, size[:, None]) for each in (self._r, self._image(change)))
        return -on_host(row_dot(2 * r + image, image))[:, 0]

    def _image(self, change: Tensor) -> Tensor:
        return self._weights * self._products(change)

    def _linearize(self, x: Tensor, units: Tensor, wanted: Tensor) -> None:
        """Each trial overwrites the parameters, and so spoils the graph of the accepted points."""
        residuals = self._residuals
        self._values, y = residuals.at(x), residuals.random(self._r)
        self._products = Products(self._values, self._space, y)
        lengths = (units * safe_norm(self._r, 1)[:, None]).minimum(x.abs().clamp_min(1))
        image = self._products(v := residuals.random(units) * lengths)
        error = (row_dot(y, image) - row_dot(self._products.probe_product, v)).abs()
        if not ((error <= residuals.eps**0.25 * safe_norm(image, 1)[:, None]) | ~wanted).all():
            residuals.check_independence(self._values)
            raise Refusal(
                "This problem is too large for a dense Jacobian, and autograd gives no right "
                "products with it: an operation in residual_fn has no second derivative, as in "
                "compiled code or a custom Function. Write it in torch's own operations, or give "
                "the sum of squares to minimize."
            )


def _block_jacobi(face: Face, sketch: Tensor) -> Operator:
    """Inverts the blocks of JᵀJ that belong to one point, camera or neuron.

    Such a block has one row from each of the parameters that have the same number of rows.
    """
    space, rows = face.space, defaultdict(list)
    entries = torch.arange(space.size, device=space.device).split_with_sizes(space.sizes)
    for part, own in zip(space.parts, entries, strict=True):
        if part.shape and part.size <= _LARGEST_BLOCK * part.shape[0]:
            rows[part.shape[0]].append(own.view(part.shape[0], -1))
    blocks = []
    for index in (torch.cat(each, 1) for each in rows.values()):
        if 1 < index.shape[1] <= _LARGEST_BLOCK:
            columns = sketch[..., index].movedim(0, -1)
            gram = columns @ columns.mT
            blocks.append((index, torch.linalg.inv_ex(gram + _RIDGE * identity_like(gram)).inverse))

    def precondition(v: Tensor) -> Tensor:
        result = v.clone()
        for index, inverse in blocks:
            result[:, index] = (inverse @ v[:, index].unsqueeze(-1)).squeeze(-1)
        return result

    return precondition


def _step_to_edge(w: Tensor, direction: Tensor, radius: Tensor) -> Tensor:
    """The t ≥ 0 with ‖w + t·direction‖ = radius."""
    length = row_norm(direction)
    along, room = row_dot(w, direction) / (length * radius), 1 - (row_norm(w) / radius).square()
    return ((along.square() + room.clamp_min(0)).sqrt() - along) * radius / length
