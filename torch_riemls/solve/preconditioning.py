"""The user's preconditioner and the groups' learning rates, as one operator on flat vectors."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..space.iterate import Preconditioner
from ..space.product import Point, Space

UserPreconditioner = Callable[[list[Tensor], list[Tensor]], Sequence[Tensor]]


def combine(
    space: Space,
    params: Sequence[Tensor],
    rates: Sequence[float],
    user: UserPreconditioner | None,
) -> Preconditioner | None:
    """D^½·P·D^½, where D holds each parameter's share of the largest rate.

    Scaling the direction by D instead could turn it uphill, and would undo what a quasi-Newton
    method has learnt.
    """
    inner = user and _from_user(space, params, user)
    top = max(rates)
    if min(rates) == top:
        return inner
    half = space.layout.gather(filled(space.params, [(rate / top) ** 0.5 for rate in rates]))
    return lambda point, v: half * (inner(point, half * v) if inner else half * v)


def filled(params: Sequence[Tensor], values: Sequence[float]) -> list[Tensor]:
    """Tensors like the parameters, each with its value in every real entry."""
    return [
        torch.full_like(param, value * (1 + 1j if param.is_complex() else 1))
        for param, value in zip(params, values, strict=True)
    ]


def _from_user(space: Space, params: Sequence[Tensor], user: UserPreconditioner) -> Preconditioner:
    def precondition(point: Point, v: Tensor) -> Tensor:
        vectors = space.layout.tensors(space.decode(point, space.project(point, v)))
        points = _for_all(space, params, space.layout.tensors(point.x), Tensor.detach)
        with torch.enable_grad():
            images = user(points, _for_all(space, params, vectors, torch.zeros_like))
        return tangent_from_user("preconditioner", space, params, point, images)

    return precondition


def _for_all(
    space: Space,
    params: Sequence[Tensor],
    tensors: Sequence[Tensor],
    otherwise: Callable[[Tensor], Tensor],
) -> list[Tensor]:
    """One tensor for each of the optimizer's parameters, in use or not."""
    known = {id(param): tensor for param, tensor in zip(space.params, tensors, strict=True)}
    return [known[id(param)] if id(param) in known else otherwise(param) for param in params]


def tangent_from_user(
    source: str, space: Space, params: Sequence[Tensor], point: Point, tensors: Sequence[Tensor]
) -> Tensor:
    """The flat coordinates of geoopt's tangent vectors, one for each parameter."""
    shapes = [tuple(param.shape) for param in params]
    got: object = type(tensors).__name__
    if isinstance(tensors, list | tuple):
        got = [tuple(t.shape) if isinstance(t, Tensor) else t for t in tensors]
    if got != shapes:
        raise ValueError(
            f"{source} must give a list with one tensor for each parameter, of the shapes "
            f"{shapes}; got {got}."
        )
    given = {id(param): tensor.detach() for param, tensor in zip(params, tensors, strict=True)}
    flat = space.layout.gather([given[id(param)].to(param) for param in space.params])
    return space.project(point, space.encode(point, flat))
