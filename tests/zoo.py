"""Every manifold class of geoopt and of this package, each with a way to make batched points."""

import geoopt
import torch
from helpers import F64, definite, normal, orthonormal, unit

from torch_riemls import manifolds
from torch_riemls.space.blocks import as_real


def _k(value):
    return torch.tensor(value, dtype=F64)


def _projected(scale, *shape):
    return lambda manifold, seed: manifold.projx(scale * normal(*shape, seed=seed))


def _complex(*shape):
    return lambda manifold, seed: manifold.projx(normal(*shape, seed=seed, dtype=torch.complex128))


def _stiefel(manifold, seed):
    return orthonormal(2, 5, 3, seed=seed)


def _definite(manifold, seed):
    return torch.stack([definite(3, seed), 0.5 * definite(3, seed + 10, 4.0)])


def _doubly_stochastic(manifold, seed):
    x = (0.5 * normal(2, 4, 4, seed=seed)).exp()
    for _ in range(200):
        x = x / x.sum(-1, keepdim=True)
        x = x / x.sum(-2, keepdim=True)
    return x


def _upper_half(manifold, seed):
    real = normal(2, 3, 3, seed=seed)
    return torch.complex(0.3 * (real + real.mT), 0.5 * _definite(manifold, seed))


def _bounded(manifold, seed):
    z = normal(2, 3, 3, seed=seed, dtype=torch.complex128)
    return 0.6 * (z + z.mT) / torch.linalg.matrix_norm(z + z.mT, 2, keepdim=True)


def _product():
    return geoopt.ProductManifold(
        (geoopt.Stiefel(), (4, 2)),
        (geoopt.Lorentz(_k(1.0)), 3),
        (geoopt.Scaled(geoopt.Sphere(), 2.0).double(), 3),
        (geoopt.SymmetricPositiveDefinite(), (3, 3)),
        (geoopt.Euclidean(), 2),
    )


def _in_product(manifold, seed):
    return manifold.pack_point(
        orthonormal(2, 4, 2, seed=seed),
        manifold.manifolds[1].projx(normal(2, 3, seed=seed)),
        unit(2, 3, seed=seed + 5),
        _definite(None, seed),
        normal(2, 2, seed=seed),
    )


_VECTORS, _SMALL = _projected(1.0, 3, 5), _projected(0.2, 3, 5)
_ZOO = {
    "Euclidean": (lambda: geoopt.Euclidean(1), _VECTORS),
    "Sphere": (geoopt.Sphere, _VECTORS),
    "Sphere-intersection": (lambda: geoopt.Sphere(intersection=normal(5, 3, seed=7)), _VECTORS),
    "Sphere-complement": (lambda: geoopt.Sphere(complement=normal(5, 1, seed=7)), _VECTORS),
    "SphereExact": (geoopt.SphereExact, _VECTORS),
    "CanonicalStiefel": (geoopt.Stiefel, _stiefel),
    "EuclideanStiefel": (geoopt.EuclideanStiefel, _stiefel),
    "EuclideanStiefelExact": (geoopt.EuclideanStiefelExact, _stiefel),
    "SymmetricPositiveDefinite": (geoopt.SymmetricPositiveDefinite, _definite),
    "PoincareBall": (lambda: geoopt.PoincareBall(_k(1.0)), _SMALL),
    "PoincareBallExact": (lambda: geoopt.PoincareBallExact(_k(0.6)), _SMALL),
    "Stereographic-negative": (lambda: geoopt.Stereographic(_k(-1.5)), _SMALL),
    "Stereographic-flat": (lambda: geoopt.Stereographic(_k(0.0)), _SMALL),
    "StereographicExact": (lambda: geoopt.StereographicExact(_k(0.7)), _SMALL),
    "SphereProjection": (lambda: geoopt.SphereProjection(_k(2.0)), _SMALL),
    "SphereProjectionExact": (lambda: geoopt.SphereProjectionExact(_k(1.0)), _SMALL),
    "Lorentz": (lambda: geoopt.Lorentz(_k(1.0)), _projected(0.6, 3, 5)),
    "Lorentz-wide": (lambda: geoopt.Lorentz(_k(2.5)), _VECTORS),
    "BirkhoffPolytope": (geoopt.BirkhoffPolytope, _doubly_stochastic),
    "UpperHalf": (geoopt.UpperHalf, _upper_half),
    "BoundedDomain": (geoopt.BoundedDomain, _bounded),
    "Rotations": (manifolds.Rotations, _projected(1.0, 2, 4, 4)),
    "Grassmann": (manifolds.Grassmann, _stiefel),
    "ComplexStiefel": (manifolds.ComplexStiefel, _complex(2, 5, 3)),
    "ComplexStiefel-unitary": (manifolds.ComplexStiefel, _complex(2, 3, 3)),
    "ComplexSphere": (manifolds.ComplexSphere, _complex(3, 4)),
    "ComplexSphere-phases": (manifolds.ComplexSphere, _complex(5, 1)),
    "Box": (lambda: manifolds.Box(-4, 4 + normal(5).abs()), _VECTORS),
    "Simplex": (manifolds.Simplex, lambda _, seed: (0.3 * normal(3, 5, seed=seed)).softmax(-1)),
    "Scaled": (lambda: geoopt.Scaled(geoopt.Stiefel(), 3.0), _stiefel),
    "Scaled-ball": (lambda: geoopt.Scaled(geoopt.PoincareBall(_k(1.0)), 0.5), _SMALL),
    "ProductManifold": (_product, _in_product),
    "StereographicProductManifold": (
        lambda: geoopt.StereographicProductManifold(
            (geoopt.PoincareBall(_k(1.0)), 3), (geoopt.SphereProjection(_k(0.5)), 2)
        ),
        _SMALL,
    ),
}
NAMES = list(_ZOO)
NATIVE = [
    name
    for name in NAMES
    if not any(word in name for word in ("Birkhoff", "UpperHalf", "Bounded", "Product"))
]


def difference(name, x, target):
    """x − target as real numbers. Subspaces are compared by their projectors."""
    if name == "Grassmann":
        x, target = x @ x.mT, target @ target.mT
    return as_real(x - target)


def misfit(name, x, target):
    """Entrywise, with no matrix product. On Grassmann the rows' lengths stand for the span."""
    if name == "Grassmann":
        x, target = x.square().sum(-1, True), target.square().sum(-1, True)
    return (x - target).abs()


def make(name, single=False):
    """The manifold, a start and another point."""
    manifold = _ZOO[name][0]()
    points = [_ZOO[name][1](manifold, seed).detach() for seed in (1, 2)]
    if single:
        manifold.float()
        points = [x.to(torch.complex64 if x.is_complex() else torch.float32) for x in points]
    return manifold, *points
