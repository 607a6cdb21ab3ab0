"""One holder's part in one iteration: its gradient, its direction and its move."""

from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from .holders import Holder, Rows, per_tensor, sums
from .kinds import Kind
from .moments import Moments, riemannian_squared_norm
from .pace import Schedule
from .rates import Rates
from .rotation import Rotation


class Hyperparameters(NamedTuple):
    """Those of a parameter group.

    Attributes:
        share: Its `lr` over the largest one.
        sign: −1 with `maximize`.
    """

    share: float
    weight_decay: float
    betas: tuple[float, float]
    sign: float


class Update:
    """Tensors have the parameter's shape, unless they are said to be *folded* for its geometry.

    Attributes:
        unit: The one in which the moments hold gradients; likewise `epsilon`.
    """

    unit = epsilon = 1.0

    def __init__(self, holder: Holder, kind: Kind, options: Hyperparameters) -> None:
        self.holder, self.kind, self.options = holder, kind, options
        self.count: int = holder.states[0]["step"] + 1
        self._is_rotated = "is_rotated" in holder.states[0] and not isinstance(holder, Rows)

    @cached_property
    def x(self) -> Tensor:
        return self.holder.weights()

    @cached_property
    def frame(self) -> Tensor:
        return self.kind.move.geometry.frame(self.kind.fold(self.x))

    @cached_property
    def gradient(self) -> Tensor:
        """The Riemannian gradient of the function to minimize, folded."""
        return self.gradient_at(None if self.kind.move.adapter is None else self.frame)

    def gradient_at(self, frame: Tensor | None) -> Tensor:
        """From what the parameters' `grad` holds now. Flat space needs no frame."""
        euclidean = self.kind.fold(self.holder.gradient())
        euclidean = -euclidean if self.options.sign < 0 else euclidean
        return euclidean if frame is None else self.kind.move.geometry.gradient(frame, euclidean)

    def squared_norm(self, factor: float = 1.0) -> Tensor:
        """Of the gradient times this factor."""
        g = self.gradient if factor == 1 else self.gradient * factor
        frame = g if self.kind.move.geometry.tuned else self.frame
        return self.holder.total(riemannian_squared_norm(self.kind, frame, g))

    def rates(self) -> Tensor:
        if self.count == 1:
            Rates(self.holder, self.kind, self.x, self.count).start()
        return self.holder.entry("rate")

    def release(self) -> None:
        """Between the passes, keep only what is dear to compute and does not strain the memory."""
        if self.kind.move.adapter is None or not self.holder.is_small:
            self.forget_weights()

    def forget_weights(self) -> None:
        for name in ("x", "frame", "gradient"):
            vars(self).pop(name, None)

    def restart(self) -> None:
        """Let this gradient replace all that the moments hold."""
        self.count = 1

    def direction(self, schedule: Schedule | None) -> Tensor:
        """Take the gradient into the state, and return Adam's direction, which leads uphill.

        Args:
            schedule: `None` if the rates are not needed, since a search sets the step.
        """
        holder, g = self.holder, self._gradient_in_unit()
        moments = Moments(holder, self.options.betas, self.count)
        rates = Rates(holder, self.kind, self.x, self.count)
        if schedule:
            rates.observe(self._lowered(g))
        if rotation := self._rotation():
            g = rotation.into_basis(g)
            rotation.learn(g, moments)
        moments.update(g, self._squares(g), self.epsilon)
        if rotation:
            rotation.pool(moments.second)
        if schedule and rates.are_due:
            sizes = map(rotation.magnitudes if rotation else self._magnitudes, (moments.first, g))
            mean, newest = map(sums, sizes)
            rates.update(mean, newest, schedule.decay, may_fall=not schedule.is_external)
        for state in holder.states:
            state["step"] = self.count
            if rotation:
                state["is_rotated"] = True
        return self._preconditioned(g, moments, rotation)

    def direction_without_momentum(self) -> Tensor:
        """After `direction`: drop the momentum, so that the negative is sure to descend."""
        g, rotation = self._gradient_in_unit(), self._rotation()
        g = rotation.into_basis(g) if rotation else g
        moments = Moments(self.holder, self.options.betas, self.count)
        moments.first.copy_(g)
        return self._preconditioned(g, moments, rotation)

    def _lowered(self, v: Tensor) -> Tensor:
        """The covector, so that a rate does not depend on the units of the coordinates."""
        kind, geometry = self.kind, self.kind.move.geometry
        return v if geometry.tuned else kind.unfold(geometry.lower(self.frame, kind.fold(v)))

    def _magnitudes(self, v: Tensor) -> Tensor:
        """Each entry's size, likewise in the metric."""
        return v.abs() if self.kind.move.geometry.tuned else (v * self._lowered(v)).abs().sqrt_()

    def _squares(self, g: Tensor) -> Tensor | None:
        """What each entry adds to the second moment, or `None` if that is its own square."""
        move = self.kind.move
        if move.is_entrywise and move.geometry.tuned:
            return None
        g = self.kind.fold(g)
        squares = move.mean_squares(self.frame, g) / (1 + g.is_complex())
        return self.kind.unfold(squares.expand(g.shape))

    def _preconditioned(self, g: Tensor, moments: Moments, rotation: Rotation | None) -> Tensor:
        if rotation is None:
            return moments.direction(g)
        return rotation.out_of_basis(moments.direction(g, rotation.floor(moments.second)))

    def _gradient_in_unit(self) -> Tensor:
        """It may be the parameter's own `grad`, and must not be changed."""
        g = self.kind.unfold(self.gradient)
        return (g if self.unit == 1 else g * (1 / self.unit)).contiguous()

    def _rotation(self) -> Rotation | None:
        return Rotation(self.holder, self.count) if self._is_rotated else None

    def downhill(self, direction: Tensor, rates: Tensor, decays: bool = True) -> Tensor:
        """In place: −rate·(direction + λx/scale), with λ the weight decay of a plain parameter."""
        if decays and self.options.weight_decay and self.kind.move.adapter is None:
            scales = per_tensor(self.holder.entry("scale"), direction)
            direction.addcdiv_(self.x, scales, value=self.options.weight_decay)
        return direction.mul_(per_tensor(rates * -self.options.share, direction))

    def take_step(self, size: float, schedule: Schedule | None) -> None:
        """The whole second pass, for a size that is known beforehand.

        Args:
            size: Multiplies the estimated rates; or without a schedule, the tensors' scales.
        """
        rates = self.holder.entry("rate" if schedule else "scale") * size
        step = self.downhill(self.direction(schedule), rates)
        if schedule:
            self.holder.entry("travel").add_(step)
        fold, move = self.kind.fold, self.kind.move
        momentum = fold(self.holder.entry("exp_avg")) if move.carries_momentum else None
        self.arrive(move.step(fold(self.x), self.frame, fold(step), self.gradient, momentum))

    def arrive(self, point: Tensor) -> None:
        """Write a folded point into the parameters, and the state back to where it is held."""
        weights = self.kind.unfold(point)
        self.holder.write(weights)
        if self.kind.move.adapter is not None:
            self.holder.entry("checksum").copy_(sums(weights).real)
        self.holder.flush()
        self.forget_weights()
