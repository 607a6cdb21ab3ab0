"""Run by test_sharded.py. Rank 0 saves what each case has given."""

import gc
import sys
import time
import warnings
from copy import deepcopy
from pathlib import Path

import geoopt
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from batches import data, error, network, noisy, train
from helpers import F64, TRAINING_OPTIMIZERS, gradient_of
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Partial, Replicate
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode

from torch_riemls.interop import sharding
from torch_riemls.nn import constrain

STEPS = 10


def shard(model):
    return fully_shard(model, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))


def shard_each_layer(model):
    for layer in model[::2]:
        shard(layer)
    return shard(model)


def shard_a_frozen_layer(model):
    shard(model[2].requires_grad_(False))
    return model


def shard_the_frozen_first_layer(model):
    """No backward pass reaches it."""
    shard(model[0].requires_grad_(False))
    return model


def shard_and_then_constrain(model):
    model[6].weight = torch.nn.Parameter(3 * model[6].weight.detach())
    return constrain(shard(model), "6.weight", geoopt.Sphere())


def assign_manifolds(model):
    plain = torch.nn.Linear(5, 7, dtype=F64)
    plain.weight = geoopt.ManifoldParameter(model[0].weight.detach(), manifold=geoopt.Stiefel())
    plain.bias, model[0] = model[0].bias, plain
    return model


# Each has what is done to the model, the optimizer's options, and whether a closure is passed.
CASES = {
    "ddp": (DistributedDataParallel, {}, False),
    "ddp with a closure": (DistributedDataParallel, {}, True),
    "sharded": (shard, {"weight_decay": 0.1}, False),
    "by layers, with a closure": (shard_each_layer, {}, True),
    "with a search": (shard, {"line_search": "armijo"}, True),
    "frozen": (shard_a_frozen_layer, {}, False),
    "frozen first": (shard_the_frozen_first_layer, {}, False),
    "constrained late": (shard_and_then_constrain, {}, False),
    "assigned": (lambda model: shard(assign_manifolds(model)), {}, False),
    "assigned and copied": (lambda model: shard(deepcopy(assign_manifolds(model))), {}, False),
}


def advance(model, optimizer, batches, closure=False):
    rank, ranks = dist.get_rank(), dist.get_world_size()

    def loss(k):
        return lambda *_: error(model, *(each[rank::ranks] for each in data(k)))

    train(optimizer, batches, loss, closure)
    weights = torch.cat([sharding.whole(x.detach()).flatten() for x in model.state_dict().values()])
    dist.all_gather(everyones := [torch.empty_like(weights) for _ in range(ranks)], weights)
    return torch.stack(everyones)


def training_state(model, optimizer):
    weights, moments = get_state_dict(model, optimizer)
    return {"model_state_dict": weights, "optim_state_dict": moments}


class Collectives(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if DTensor in types:  # it comes back with the operations on its local tensors
            return NotImplemented
        self.count += "c10d" in func.namespace and func.__name__.startswith("all")
        return func(*args, **(kwargs or {}))


def clipped(method):
    """The closure clips, as Lightning's does. In one step, rank 1 fails before `backward`."""
    model, rank, errors = DistributedDataParallel(network()), dist.get_rank(), []
    optimizer = method(model.parameters())

    def closure():
        optimizer.zero_grad()
        loss = error(model, *(each[rank::2] for each in data(max(k, 0))))
        if (k, rank) == (-1, 1):
            raise KeyError("batch")
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        return loss

    for k in (-1, *range(STEPS)):  # noqa: B007
        try:
            optimizer.step(closure)
        except (KeyError, RuntimeError) as failure:
            errors.append(str(failure))
    return torch.nn.utils.parameters_to_vector(model.parameters()), errors


def own_experts(method):
    """Returns each rank's expert, whose target is the rank. Rank 1 has one NaN in its gradient."""
    model, rank = network(), dist.get_rank()
    model.expert = torch.nn.Parameter(torch.full((2,), 0.5, dtype=F64))
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)), ignored_params={model.expert})

    def loss(k):
        factor = torch.nan if (k, rank) == (3, 1) else 1
        return lambda *_: error(model, *data(k)) + factor * (model.expert - rank).square().sum()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        train(method(model.parameters()), range(3 * STEPS), loss)
    dist.all_gather(experts := [torch.empty(2, dtype=F64) for _ in range(2)], model.expert.data)
    return torch.stack(experts)


def partial_gradients(method):
    """Each rank holds one term of the gradient of a replicated parameter."""
    mesh = init_device_mesh("cpu", (2,))
    x = torch.nn.Parameter(DTensor.from_local(torch.zeros(3, 2, dtype=F64), mesh, [Replicate()]))
    optimizer = method([x])
    for k in range(STEPS):
        term = gradient_of(noisy(2 * k + dist.get_rank()), x.to_local())
        x.grad = DTensor.from_local(term, mesh, [Partial()])
        optimizer.step()
    return x.to_local().detach()


def start(method, folder):
    results = {}
    for name, (wrap, options, closure) in CASES.items():
        model = wrap(network())
        optimizer = method(
            [p for p in model.parameters() if p.requires_grad], model=model, **options
        )
        results[name] = advance(model, optimizer, range(STEPS), closure)
    model, scaler = shard_a_frozen_layer(network()), torch.amp.GradScaler("cpu")
    scaler.scale(error(model, *data(0))).backward()
    try:
        scaler.step(method(model.parameters()))
    except ValueError as refusal:
        results["scaler"] = str(refusal)
    try:
        method([p for p in model.parameters() if p.requires_grad]).step()
    except ValueError as refusal:
        results["not told"] = str(refusal)
    del model, optimizer
    gc.collect()  # or the next optimizers, too, ask whether the frozen shards are theirs
    results |= {job.__name__: job(method) for job in (clipped, own_experts, partial_gradients)}
    for dtype in (F64, torch.bfloat16):
        model = shard(network(dtype))
        advance(model, optimizer := method(model.parameters()), range(STEPS))
        dcp.save(
            training_state(model, optimizer), checkpoint_id=folder / f"{method.__name__}{dtype}"
        )
        results[str(dtype)] = advance(model, optimizer, range(STEPS, 2 * STEPS))
    model = shard(network())
    advance(model, optimizer := method(model.parameters()), range(2))
    with Collectives() as collectives:
        optimizer.step()
    results["collectives"] = collectives.count
    held = [x for state in optimizer.state.values() for x in state.values() if torch.is_tensor(x)]
    sizes = [(sharding.local(x).numel(), x.numel()) for x in held if x.ndim]
    return results | {"share": sum(own for own, _ in sizes) / sum(all_ for _, all_ in sizes)}


def resume(method, folder):
    results = {}
    for dtype in (F64, torch.bfloat16):
        model = shard(network(dtype, seed=1))
        state = training_state(model, optimizer := method(model.parameters()))
        dcp.load(state, checkpoint_id=folder / f"{method.__name__}{dtype}")
        set_state_dict(model, optimizer, **state)
        results[str(dtype)] = advance(model, optimizer, range(STEPS, 2 * STEPS))
    return results


if __name__ == "__main__":
    dist.init_process_group("gloo")
    job, folder = {"start": start, "resume": resume}[sys.argv[1]], Path(sys.argv[2])
    results = {method.__name__: job(method, folder) for method in TRAINING_OPTIMIZERS}
    if dist.get_rank() == 0:
        torch.save(results, folder / "results.pt")
    time.sleep(0.5)  # gloo's thread needs Python to free its last tensors, or the teardown hangs
    dist.destroy_process_group()
