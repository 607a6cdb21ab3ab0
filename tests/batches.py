"""Small mini-batch problems, and the loop that the tests of the training optimizers share."""

import geoopt
import pytest
import torch
from helpers import F64, TRAINING_OPTIMIZERS, Closure, normal
from torch import nn

from torch_riemls.nn import constrain

each_method = pytest.mark.parametrize("method", TRAINING_OPTIMIZERS)
each_loop = pytest.mark.parametrize("closure", [False, True], ids=["ordinary", "closure"])
quiet = pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")


def covering(**options):
    """Each method and each value of each option at least once, and not their whole grid."""
    options = {"method": TRAINING_OPTIMIZERS} | options
    count = max(map(len, options.values()))
    cases = [[each[i % len(each)] for each in options.values()] for i in range(count)]
    return pytest.mark.parametrize(list(options), cases)


def noisy(k):
    """The loss of the k-th batch. Its mean is least where all entries are 1."""

    def loss(*params):
        errors = torch.cat([(x - 1).flatten() for x in params])
        noise = 0.3 * normal(len(errors), seed=k).to(errors)
        curvature = torch.logspace(0, 1.5, len(errors)).to(errors)
        return ((errors - noise).square() * curvature).sum()

    return loss


def parameters_of(optimizer):
    return [param for group in optimizer.param_groups for param in group["params"]]


def train(optimizer, batches, loss=noisy, closure=False, scheduler=None):
    """`loss(k)` is a function of all the optimizer's parameters."""
    for k in batches:
        evaluate = Closure(loss(k), *parameters_of(optimizer))
        if not closure:
            evaluate()
        optimizer.step(evaluate if closure else None)
        if scheduler:
            scheduler.step()
    return optimizer


def network(dtype=F64, seed=0):
    """Orthonormal columns and rows, unit columns and rows, and plain weights."""
    torch.manual_seed(seed)
    sizes = [(5, 7), (7, 5), (5, 5), (5, 5), (5, 2)]
    layers = [part for size in sizes for part in (nn.Linear(*size), nn.Tanh())]
    model = nn.Sequential(*layers[:-1]).to(dtype)
    constrain(model, "[02].weight", geoopt.Stiefel())
    constrain(model, "4.weight", geoopt.Sphere(), dim=0)
    return constrain(model, "6.weight", geoopt.Sphere())


def data(k, count=24):
    x = normal(count, 5, seed=k)
    return x, torch.stack([x[:, 0].sin() + x[:, 1], x[:, 2] - x[:, 3].tanh()], 1)


def error(model, x, y):
    dtype = next(model.parameters()).dtype
    return (model(x.to(dtype)).double() - y).square().mean()


def fitting(model):
    return lambda k: lambda *_: error(model, *data(k))


def held_out_error(model):
    return error(model, *data(10**6, 500)).item()


def violation(weights):
    """How far the `network`'s weights, given by name, are from their manifolds."""
    tall, wide, columns, rows = (weights[f"{i}.weight"].double() for i in (0, 2, 4, 6))
    identity = torch.eye(5, dtype=F64)
    errors = tall.T @ tall - identity, wide @ wide.T - identity
    errors += columns.norm(dim=0) - 1, rows.norm(dim=1) - 1
    return max(each.abs().max().item() for each in errors)
