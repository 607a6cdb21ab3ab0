"""The second phase of a step: one bucket's directions, and its move."""

import torch
from torch import Tensor

from . import adam
from .buckets import Bucket
from .kinds import Kind
from .measure import riemannian_gradients
from .preconditioner import PerComplexEntry, PerPoint, Preconditioner
from .soap import Rotation
from .stacks import copy_all, stack, sums, unstack
from .state import is_rotated, moment_keys
from .weight import State, StepContext, Weight


class Update:
    """Its lists have one tensor for each member of the bucket.

    Args:
        states: From the bucket's `open_states`.
    """

    def __init__(self, bucket: Bucket, states: list[State], context: StepContext) -> None:
        self.bucket, self.states, self._context = bucket, states, context
        self.weights = bucket.weights()
        self.gradients = bucket.tangents or riemannian_gradients(bucket, self.weights, context.sign)
        bucket.tangents = None
        self._m, self._v = ([state[moment_keys(state)[i]] for state in states] for i in range(2))

    def directions(self) -> list[Tensor]:
        """Take the gradients into the moments, and return Adam's directions, which lead uphill."""
        members, preconditioners = self.bucket.members, self._preconditioners()
        gradients, magnitudes, epsilons = [], [], []
        stacks = self.bucket.by_stack(members, self._gradients_in_unit())
        for preconditioner, (_, alike, own) in zip(preconditioners, stacks, strict=True):
            rotated, sizes = preconditioner.learn(own)
            gradients += rotated
            magnitudes += sizes
            epsilons += [preconditioner.epsilon * self._usual_entry(weight) for weight in alike]
        adam.update_first_moments(self._m, gradients, _newest_weights(members, 0))
        adam.update_second_moments(self._v, magnitudes, _newest_weights(members, 1), epsilons)
        del magnitudes, sizes
        return self._precondition(gradients, preconditioners)

    def directions_without_momentum(self) -> list[Tensor]:
        """After `directions`: drop the momentum, so that the negatives are sure to descend."""
        preconditioners, gradients = self._preconditioners(), []
        stacks = self.bucket.by_stack(self._gradients_in_unit())
        for preconditioner, (_, own) in zip(preconditioners, stacks, strict=True):
            gradients += preconditioner.into_basis(own)
        copy_all(self._m, gradients)
        return self._precondition(gradients, preconditioners)

    def add_travel(self, steps: list[Tensor]) -> None:
        torch._foreach_add_([state["travel"] for state in self.states], steps)

    def add_weight_decay(self, steps: list[Tensor], decays: list[float]) -> None:
        """In place: step − decay·x."""
        if decaying := [index for index, decay in enumerate(decays) if decay]:
            weights, factors = [self.weights[i] for i in decaying], [-decays[i] for i in decaying]
            torch._foreach_add_([steps[i] for i in decaying], torch._foreach_mul(weights, factors))

    def take_step(self, rates: list[float], decays: list[float]) -> None:
        """The whole phase, for rates that are known beforehand."""
        steps = self.directions()
        torch._foreach_mul_(steps, [-rate for rate in rates])
        self.add_travel(steps)
        self.add_weight_decay(steps, decays)
        if self.bucket.is_flat:
            torch._foreach_add_(self.weights, steps)
            self.bucket.write(self.weights)
            return
        points = []
        lists = self.weights, steps, self.gradients, self._m
        for kind, *parts in self.bucket.by_stack(*lists):
            points.append(_retract(kind, *parts))
        self.arrive(points)

    def arrive(self, points: list[Tensor]) -> None:
        """Write one stack of points for each stack of the bucket into the parameters."""
        self.bucket.write([tensor for stacked in points for tensor in unstack(stacked)])
        if not self.bucket.is_flat:
            checksums = torch.cat([sums(stacked).real for stacked in points])
            copy_all([state["checksum"] for state in self.states], checksums.unbind())

    def _precondition(
        self, gradients: list[Tensor], preconditioners: list[Preconditioner]
    ) -> list[Tensor]:
        first_betas = [weight.options.betas[0] for weight in self.bucket.members]
        stacks = self.bucket.by_stack(adam.directions(self._m, self._v, gradients, first_betas))
        return [
            direction
            for preconditioner, (_, own) in zip(preconditioners, stacks, strict=True)
            for direction in preconditioner.out_of_basis(own)
        ]

    def _preconditioners(self) -> list[Preconditioner]:
        stacks = self.bucket.by_stack(self.bucket.members, self.states, self.weights)
        return [self._preconditioner(*parts) for parts in stacks]

    def _preconditioner(
        self, kind: Kind, members: list[Weight], states: list[State], weights: list[Tensor]
    ) -> Preconditioner:
        if is_rotated(states[0]):
            return Rotation(members, states, weights, self._context)
        if not kind.move.is_entrywise:
            return PerPoint(kind, weights)
        has_real_moments = self.bucket.dtype.is_complex and not self._v[0].is_complex()
        return PerComplexEntry() if has_real_moments else Preconditioner()

    def _gradients_in_unit(self) -> list[Tensor]:
        """One that counts as zero is made so."""
        members = self.bucket.members
        factors = [bool(w.readings["gradient_norm"]) / w.gradient_scale.unit for w in members]
        if all(factor == 1 for factor in factors):
            return self.gradients
        return list(torch._foreach_mul(self.gradients, factors))

    def _usual_entry(self, weight: Weight) -> float:
        return weight.gradient_scale.usual_entry(self.bucket.size(weight))


def _newest_weights(members: list[Weight], moment: int) -> list[float]:
    return [adam.newest_weight(w.options.betas[moment], w.gradient_scale.count) for w in members]


def _retract(
    kind: Kind,
    weights: list[Tensor],
    steps: list[Tensor],
    gradients: list[Tensor],
    first_moments: list[Tensor],
) -> Tensor:
    """The stack of new points. It transports the first moments in place, where that is needed."""
    move, x, u = kind.move, stack(weights), kind.fold(stack(steps))
    gradient = kind.fold(stack(gradients)) if move.geometry.has_boundary else u
    if not move.carries_momentum:
        return kind.unfold(move.step(kind.fold(x), kind.frame(x), u, gradient, None))
    momentum = kind.fold(stack(first_moments))
    point = move.step(kind.fold(x), kind.frame(x), u, gradient, momentum)
    kind.write_back(first_moments, momentum)
    return kind.unfold(point)
