"""The solvers. Each takes a problem's blocks and a loss, and runs until the loss raises."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import geoopt
import numpy as np
import pymanopt
import scipy.optimize
import torch
from pymanopt import manifolds
from torch import Tensor

from torch_riemls import RiemannianLBFGS

Blocks = list[tuple[str, Tensor]]
Loss = Callable[..., Tensor]
ENDLESS = 100_000


class Kind(NamedTuple):
    """One sort of constraint, as each library expresses it."""

    in_geoopt: Callable[[], geoopt.Manifold]
    in_pymanopt: Callable[..., manifolds.manifold.Manifold]
    """Takes the point's shape."""
    to_point: Callable[[Tensor], Tensor]
    """A reparametrization, for solvers that know no manifolds."""
    to_free: Callable[[Tensor], Tensor] = torch.clone


def _q_factor(a: Tensor) -> Tensor:
    q, r = torch.linalg.qr(a)
    return q * r.diagonal(0, -2, -1).sign().unsqueeze(-2)


def _squash(v: Tensor) -> Tensor:
    radius = v.norm(dim=-1, keepdim=True)
    return v * (radius.tanh() / radius)


def _pymanopt_stiefel(*shape: int) -> manifolds.Stiefel:
    return manifolds.Stiefel(*shape[-2:], k=shape[0] if len(shape) == 3 else 1)


def _pymanopt_sphere(*shape: int) -> manifolds.manifold.Manifold:
    return manifolds.Oblique(*shape[::-1]) if len(shape) == 2 else manifolds.Sphere(*shape)


KINDS = {
    "euclid": Kind(geoopt.Euclidean, manifolds.Euclidean, lambda v: v),
    "sphere": Kind(geoopt.Sphere, _pymanopt_sphere, lambda v: v / v.norm(dim=-1, keepdim=True)),
    "stiefel": Kind(geoopt.EuclideanStiefel, _pymanopt_stiefel, _q_factor),
    "canonical": Kind(geoopt.Stiefel, _pymanopt_stiefel, _q_factor),
    "spd": Kind(
        geoopt.SymmetricPositiveDefinite,
        lambda *shape: manifolds.SymmetricPositiveDefinite(shape[-1], k=math.prod(shape[:-2])),
        lambda factor: factor @ factor.mT,
        lambda x: torch.linalg.cholesky(x).contiguous(),
    ),
    "ball": Kind(
        lambda: geoopt.PoincareBall(torch.ones((), dtype=torch.float64)),
        lambda count, n: manifolds.PoincareBall(n, k=count),
        _squash,
        lambda x: x * (x.norm(dim=-1, keepdim=True).atanh() / x.norm(dim=-1, keepdim=True)),
    ),
}


def _evaluate(loss: Loss, params: list[Tensor]) -> Tensor:
    for param in params:
        param.grad = None
    value = loss(*params)
    value.backward()
    return value.detach()


def _on_manifolds(blocks: Blocks) -> list[Tensor]:
    return [geoopt.ManifoldParameter(x.clone(), manifold=KINDS[k].in_geoopt()) for k, x in blocks]


def _reparametrized(blocks: Blocks, loss: Loss) -> tuple[list[Tensor], Loss]:
    kinds = [KINDS[kind] for kind, _ in blocks]

    def free_loss(*free: Tensor) -> Tensor:
        return loss(*(kind.to_point(v) for kind, v in zip(kinds, free, strict=True)))

    return [KINDS[kind].to_free(x).requires_grad_() for kind, x in blocks], free_loss


def ours(blocks: Blocks, loss: Loss, method: type = RiemannianLBFGS, **options: object) -> None:
    params = _on_manifolds(blocks)
    method(params, max_iter=ENDLESS, **options).step(partial(_evaluate, loss, params))


def torch_lbfgs(blocks: Blocks, loss: Loss, pairs: int) -> None:
    free, free_loss = _reparametrized(blocks, loss)
    optimizer = torch.optim.LBFGS(free, 1, ENDLESS, ENDLESS, 0, 0, pairs, "strong_wolfe")
    optimizer.step(partial(_evaluate, free_loss, free))


def scipy_lbfgsb(blocks: Blocks, loss: Loss, pairs: int = 10, ftol: float = 0) -> float:
    free, free_loss = _reparametrized(blocks, loss)
    sizes = [v.numel() for v in free]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        for v, part in zip(free, torch.from_numpy(flat).split(sizes), strict=True):
            v.data.copy_(part.view_as(v))
        value = _evaluate(free_loss, free).item()
        return value, torch.cat([v.grad.flatten() for v in free]).double().numpy()

    start = torch.cat([v.detach().flatten() for v in free]).double().numpy()
    limits = {"maxiter": ENDLESS, "maxfun": ENDLESS, "ftol": ftol, "gtol": 0, "maxcor": pairs}
    return scipy.optimize.minimize(
        objective, start, method="L-BFGS-B", jac=True, options=limits
    ).fun


def with_pymanopt(blocks: Blocks, loss: Loss, solver: type) -> None:
    factors = [KINDS[kind].in_pymanopt(*x.shape) for kind, x in blocks]
    product = manifolds.Product(factors) if len(factors) > 1 else factors[0]

    def turned(tensors: list[Tensor]) -> list[Tensor]:
        """Its unit vectors are columns, and geoopt's are rows."""
        pairs = zip(factors, tensors, strict=True)
        return [x.T if isinstance(factor, manifolds.Oblique) else x for factor, x in pairs]

    @pymanopt.function.pytorch(product)
    def cost(*points: Tensor) -> Tensor:
        return loss(*turned([x.to(blocks[0][1].dtype) for x in points]))

    starts = [x.numpy().copy() for x in turned([x for _, x in blocks])]
    limits = {"max_iterations": ENDLESS, "max_cost_evaluations": ENDLESS}
    solver(min_gradient_norm=0, min_step_size=0, verbosity=0, **limits).run(
        pymanopt.Problem(product, cost), initial_point=starts if len(starts) > 1 else starts[0]
    )


def geoopt_search(blocks: Blocks, loss: Loss, rule: str) -> None:
    # Its conjugate gradients need `transp`, which the canonical Stiefel manifold lacks.
    params = _on_manifolds([("stiefel" if k == "canonical" else k, x) for k, x in blocks])
    optimizer = geoopt.optim.RiemannianLineSearch(params, line_search_method=rule, cg_method="pr")
    for _ in range(ENDLESS):
        optimizer.step(lambda: _evaluate(loss, params).item())


PEERS = {
    "torch LBFGS 10": partial(torch_lbfgs, pairs=10),
    "torch LBFGS 100": partial(torch_lbfgs, pairs=100),
    "SciPy L-BFGS-B": scipy_lbfgsb,
    "pymanopt CG": partial(with_pymanopt, solver=pymanopt.optimizers.ConjugateGradient),
    "pymanopt TR": partial(with_pymanopt, solver=pymanopt.optimizers.TrustRegions),
    "geoopt Wolfe": partial(geoopt_search, rule="wolfe"),
    "geoopt Armijo": partial(geoopt_search, rule="armijo"),
}
