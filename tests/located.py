"""A point of the zoo in a `Space`, for tests of the geometry."""

import zoo
from helpers import (
    normal,
    parameter,
)

from torch_riemls.space.product import Space


def located(name, **options):
    manifold, start, _ = zoo.make(name)
    space = Space([parameter(start, manifold)], ["x"], **options)
    return manifold, start, space, space.locate(space.read())


def tangent(space, point, seed):
    return space.project(point, normal(space.layout.size, seed=seed))
