"""The last phase of a step: one bucket's directions, and its move."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import adam
from .buckets import Bucket
from .kinds import Kind
from .preconditioner import Preconditioner
from .rate import ROTATED_FACTOR
from .soap import Rotation
from .stacks import copy_all, stack, sums, unstack
from .state import is_rotated, moments
from .weight import State


class Update:
    """Its lists have one tensor for each member of the bucket.

    Args:
        states: From the bucket's `open_states`.
    """

    def __init__(self, bucket: Bucket, states: list[State]) -> None:
        self.bucket, self.members, self.states = bucket, bucket.members, states
        self.weights, self.gradients = bucket.kept or bucket.weights_and_tangents()
        bucket.kept = None
        self.m, self.v = map(list, zip(*map(moments, states), strict=True))
        self._method = Rotation if is_rotated(states[0]) else Preconditioner
        stacks = bucket.by_stack(self.members, states, self.weights)
        self._preconditioners = [self._method(*lists) for _, *lists in stacks]

    def directions(self) -> list[Tensor]:
        """SOAP's Q·adam(QᴴGP)·Pᴴ, which leads uphill. For Adam itself, Q and P are identities."""
        g = self._gradients_in_basis()
        magnitudes = self._for_stacks(self._method.learn, g)
        adam.update_first_moments(self.m, g, self._newest_weights(0))
        adam.update_second_moments(self.v, magnitudes, self._newest_weights(1), self._epsilons())
        del magnitudes
        return self._adam_out_of_basis(g)

    def directions_without_momentum(self) -> list[Tensor]:
        """After `directions`: drop the momentum, so that the negatives are sure to descend."""
        g = self._gradients_in_basis()
        copy_all(self.m, g)
        return self._adam_out_of_basis(g)

    def take_step(self, size: float, uses_estimates: bool) -> None:
        """The whole phase, for a size that is known beforehand."""
        rates = self.set_rates(size, uses_estimates)
        steps = self.steps(self.directions())
        torch._foreach_add_([state["travel"] for state in self.states], steps)
        self.add_weight_decay(steps, rates)
        if self.bucket.is_flat:
            torch._foreach_add_(self.weights, steps)
            self.bucket.write(self.weights)
        else:
            stacks = self.bucket.by_stack(self.weights, steps, self.gradients, self.m)
            self.arrive([_retract(*parts) for parts in stacks])

    def set_rates(self, size: float, uses_estimates: bool) -> list[float]:
        """Set each member's `rate.last`. Returns the rates without manual scales, for the decay.

        Args:
            size: Multiplies the estimated rates; or without those, the tensors' manual scales.
        """
        rates, factor = [], ROTATED_FACTOR if self._method is Rotation else 1.0
        for weight in self.members:
            rate = size * weight.options.relative_lr
            if uses_estimates:
                rate *= weight.rate.value * weight.gradient_scale.slowdown * factor
            weight.rate.last = rate if uses_estimates else rate * weight.rate.manual_scale
            rates.append(rate)
        return rates

    def steps(self, directions: list[Tensor]) -> list[Tensor]:
        """In place: each direction times minus its member's last rate."""
        torch._foreach_mul_(directions, [-weight.rate.last for weight in self.members])
        return directions

    def add_weight_decay(self, steps: list[Tensor], rates: list[float]) -> None:
        """In place: step − rate·weight_decay·x, for plain weights."""
        decaying = [
            (step, x, -rate * weight.options.weight_decay)
            for weight, step, x, rate in zip(self.members, steps, self.weights, rates, strict=True)
            if weight.options.weight_decay and weight.kind.retraction.is_plain
        ]
        if decaying:
            targets, weights, factors = map(list, zip(*decaying, strict=True))
            torch._foreach_add_(targets, torch._foreach_mul(weights, factors))

    def arrive(self, points: list[Tensor]) -> None:
        """Write one stack of points for each stack of the bucket into the parameters."""
        self.bucket.write([tensor for stacked in points for tensor in unstack(stacked)])
        if not self.bucket.is_flat:
            checksums = torch.cat([sums(stacked).real for stacked in points])
            copy_all([state["checksum"] for state in self.states], checksums.unbind())

    def _gradients_in_basis(self) -> list[Tensor]:
        """They are also in the moments' unit, and one that counts as zero is made so."""
        gradients = self.gradients
        factors = [bool(w.readings["gradient_norm"]) / w.gradient_scale.unit for w in self.members]
        if any(factor != 1 for factor in factors):
            gradients = list(torch._foreach_mul(gradients, factors))
        return self._for_stacks(self._method.into_basis, gradients)

    def _adam_out_of_basis(self, g: list[Tensor]) -> list[Tensor]:
        directions = adam.directions(self.m, self.v, g, [w.options.betas[0] for w in self.members])
        return self._for_stacks(self._method.out_of_basis, directions)

    def _for_stacks(self, method: Callable[..., list[Tensor]], xs: list[Tensor]) -> list[Tensor]:
        """Call a method of each stack's preconditioner on its part of the list."""
        pairs = zip(self._preconditioners, self.bucket.by_stack(xs), strict=True)
        return [
            each for preconditioner, (_, part) in pairs for each in method(preconditioner, part)
        ]

    def _newest_weights(self, moment: int) -> list[float]:
        pairs = ((w.options.betas[moment], w.gradient_scale.steps) for w in self.members)
        return [adam.newest_weight(*pair) for pair in pairs]

    def _epsilons(self) -> list[float]:
        entries = (w.gradient_scale.usual_entry(self.bucket.size(w)) for w in self.members)
        return [self._method.epsilon * entry for entry in entries]


def _retract(
    kind: Kind, weights: list[Tensor], steps: list[Tensor], gradients: list[Tensor], m: list[Tensor]
) -> Tensor:
    """The stack of new points. It transports the first moments m in place, where that is needed."""
    x, u = kind.fold(stack(weights)), kind.fold(stack(steps))
    gradient = kind.fold(stack(gradients)) if kind.geometry.has_boundary else u
    momentum = kind.fold(stack(m)) if kind.retraction.carries_momentum else None
    point = kind.retraction.step(x, u, gradient, momentum)
    if momentum is not None:
        kind.write_back(m, momentum)
    return kind.unfold(point)
