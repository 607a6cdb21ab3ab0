"""The orthonormal basis that full matrices live in."""

import pytest
import torch
import zoo
from helpers import (
    F64,
    close,
)
from located import located, tangent

from torch_riemls.space.basis import Basis


@pytest.mark.parametrize("name", zoo.NAMES)
@pytest.mark.parametrize("options", [{}, {"transport": "manifold"}], ids=["default", "own"])
def test_the_basis_stays_orthonormal_and_tangent_as_it_follows(name, options):
    _, _, space, point = located(name, **options)
    basis, step = Basis.at(space, point), 0.02 * tangent(space, point, 5)
    end = space.path(point, step).at(1, step.norm())[0]
    basis.follow(point, end, step, reproject=False)
    vectors = torch.stack([basis.vector(e) for e in torch.eye(basis.dimension, dtype=F64)])
    close(space.project(end, vectors), vectors, 1e-8)
    close(vectors @ space.lower(end, vectors).T, torch.eye(basis.dimension), 1e-8)
    v = tangent(space, end, 6)
    close(basis.vector(basis.components(end, v)), v, 1e-8)
