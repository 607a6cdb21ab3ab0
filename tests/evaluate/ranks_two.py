"""Run by `test_distributed` in each of two processes. Saves what every scenario ends with."""

import copy
import datetime
import os
import sys
import time

import lit
import torch
import torch.distributed as dist
from helpers import ALL_OPTIMIZERS, Closure, values
from torch.distributed._composable import replicate
from torch.nn.parallel import DistributedDataParallel

import torch_riemls as rl
from torch_riemls.lightning import LineSearchMonitor, StopOnConvergence

RANK = int(os.environ["RANK"])
SHARD = lit.halves()[RANK]


def train(method=rl.RiemannianLBFGS, fault=None, wrap=True, batch_norm=False, **options):
    """`fault(call, loss)` stands in for the loss on rank 1."""
    net = lit.network(batch_norm)
    model = DistributedDataParallel(net) if wrap else net

    def loss(*_):
        if fault and RANK == 1:
            return fault(closure.calls, lambda: lit.loss_of(model, SHARD))
        return lit.loss_of(model, SHARD)

    optimizer, closure = (
        method(net.parameters(), max_iter=4, **options),
        Closure(loss, *net.parameters()),
    )
    errors = []
    for _ in range(2):
        try:
            optimizer.step(closure)
        except (KeyError, RuntimeError) as error:
            errors.append(str(error))
    report = copy.deepcopy(optimizer).report
    gradients = [param.grad for param in net.parameters()]
    result = {"weights": values(net.parameters()), "calls": closure.calls, "errors": errors}
    if wrap:  # ordinary use must still average
        net.zero_grad()
        lit.loss_of(model, SHARD).backward()
        result["later gradients"] = [param.grad for param in net.parameters()]
    return result | {"loss": report.loss, "status": report.status.value, "gradients": gradients}


def raises(error, *calls):
    def fault(call, loss):
        if call in calls:
            raise error
        return loss()

    return fault


def micro_batches():
    net = lit.network()
    model, optimizer = (
        DistributedDataParallel(net),
        rl.RiemannianLBFGS(net.parameters(), max_iter=4),
    )
    first, second = zip(*(each.chunk(2) for each in SHARD), strict=True)

    def closure():
        with model.no_sync():
            (a := lit.loss_of(model, first) / 2).backward()
        (b := lit.loss_of(model, second) / 2).backward()
        return a + b

    for _ in range(2):
        optimizer.step(closure)
    return {"weights": values(net.parameters())}


def other_form(wrap):
    net = lit.network()
    model, optimizer = wrap(net), rl.RiemannianLBFGS(net.parameters(), max_iter=4)
    for _ in range(2):
        optimizer.step(Closure(lambda *_: lit.loss_of(model, SHARD), *net.parameters()))
    return {"weights": values(net.parameters())}


def with_python_reducer(net):
    with torch._dynamo.config.patch(optimize_ddp="python_reducer"):  # noqa: SLF001
        return DistributedDataParallel(net)


def sharded():
    try:
        from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh
    except ImportError:  # private before torch 2.5
        from torch.distributed._tensor import Shard, distribute_tensor, init_device_mesh
    weight = distribute_tensor(torch.ones(4), init_device_mesh("cpu", (2,)), [Shard(0)])
    try:
        rl.RiemannianLBFGS([torch.nn.Parameter(weight)])
    except ValueError as error:
        return str(error)
    return "accepted"


def fit(manual, callbacks=(), epochs=2, **options):
    module = lit.Module(manual=manual, **options)
    settings = {"strategy": "ddp", "devices": 2, "use_distributed_sampler": False}
    trainer = lit.trainer(max_epochs=epochs, callbacks=list(callbacks), **settings)
    trainer.fit(module, lit.loader([SHARD]))
    return {"weights": values(module.parameters()), "steps": trainer.global_step}


def main():
    torch.set_num_threads(1)
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    results = {method.__name__: train(method) for method in ALL_OPTIMIZERS}
    results["nan"] = train(fault=lambda call, loss: loss() * (torch.nan if call in (2, 5) else 1))
    results["linalg"] = train(fault=raises(torch.linalg.LinAlgError, 2, 5), batch_norm=True)
    results["exception"] = train(fault=raises(KeyError, 3))
    results["slow"] = train(fault=lambda _, loss: time.sleep(0.05) or loss(), stop=rl.MaxTime(0.08))
    results["one clock"] = train(stop=rl.MaxTime(0 if RANK else 99))
    results["given group"] = train(wrap=False, process_group=dist.group.WORLD)
    results["micro-batches"] = micro_batches()
    results["python reducer"] = other_form(with_python_reducer)
    results["replicate"] = other_form(replicate)
    results["alone"] = train(wrap=False) if RANK == 0 else None
    results["sharded"] = sharded()
    results["lightning"] = fit(False, max_iter=4)
    results["lightning manual"] = fit(True, max_iter=4)
    callbacks = LineSearchMonitor(), StopOnConvergence()
    results["lightning stop"] = fit(False, callbacks, 200, tolerance_grad=1e-2)
    torch.save(results, f"{sys.argv[1]}/{RANK}.pt")


if __name__ == "__main__":
    main()
