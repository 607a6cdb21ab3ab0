"""Run by `test_three_ranks` in each of three processes, whose closures fail in different ways."""

import copy
import datetime
import os
import sys
import time
import warnings

import lit
import torch
import torch.distributed as dist
from helpers import Closure, values
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_riemls as rl

RANK = int(os.environ["RANK"])
SHARD = tuple(each[:30].chunk(3)[RANK] for each in lit.data())


def attempt(function):
    try:
        function()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "fine"


def train(
    before=None,
    steps=2,
    method=rl.RiemannianLBFGS,
    wrap=DistributedDataParallel,
    names_wrapper=False,
    **options,
):
    """`before(call, net)` runs in the closure before the model, and may raise."""
    net = lit.network(batch_norm=True)
    model = wrap(net)

    def loss(*_):
        if before:
            before(closure.calls, net)
        return lit.loss_of(model, SHARD)

    named = model if names_wrapper else net
    optimizer = method(net.parameters(), **{"max_iter": 4, "model": named} | options)
    closure = Closure(loss, *net.parameters())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rl.OptimizationWarning)
        endings = [attempt(lambda: optimizer.step(closure)) for _ in range(steps)]
    report = optimizer.report
    return {
        "weights": values([*net.parameters(), *net.buffers()]),
        "alike": (closure.calls, report.status.value, report.failed_trials, len(caught)),
        "endings": endings,
    }


def raises(errors):
    """Takes an exception for each (rank, call)."""

    def before(call, net):
        if (RANK, call) in errors:
            raise errors[RANK, call]

    return before


def unequal_limits():
    """Each of two ranks has a region of its own in which it raises."""
    start = values(lit.network(batch_norm=True).parameters())

    def before(call, net):
        pairs = zip(net.parameters(), start, strict=True)
        distance = torch.cat([(p - s).flatten() for p, s in pairs]).norm()
        if RANK and distance > (0.5, 0.05)[RANK - 1]:
            raise (ValueError, AssertionError)[RANK - 1]("too far")

    return train(before, steps=1, max_iter=1)


class Raises(rl.StoppingRule):
    def is_met(self, report):
        if (RANK, report.iterations) == (2, 2):
            raise OSError("disk full")
        return False


def fails_on_rank_1(points, vectors):
    return vectors if RANK != 1 else 1 / 0


def adam_meets_bad_weights():
    bad = []

    def before(call, net):
        if call == 15:
            bad.append(net[3].bias.item())
        if RANK == 2 and net[3].bias.item() in bad:
            raise ValueError

    return train(before, 30, rl.LineSearchAdam, max_iter=1)


def second_optimizer():
    net = lit.network()
    net.table = nn.Embedding(4, 1, sparse=True, dtype=torch.float64)
    net.forward = lambda x: net[3](net[2](net[0](x))) + net.table(torch.tensor([RANK]))
    model = DistributedDataParallel(net)
    ours = rl.RiemannianLBFGS(net[0].parameters(), max_iter=3)
    theirs = [
        torch.optim.SGD(net[3].parameters(), 0.05),
        torch.optim.SparseAdam([net.table.weight]),
    ]
    for _ in range(3):
        ours.step(Closure(lambda *_: lit.loss_of(model, SHARD), *net.parameters()))
        for optimizer in theirs:
            optimizer.step()
    own = torch.autograd.grad(lit.loss_of(net, SHARD), net[3].bias)[0]
    return {"weights": values(net.parameters()), "alike": net[3].bias.grad.item(), "own": own}


def buffers_that_the_loss_reads():
    seen = []
    result = train(wrap=lambda net: watched(net, seen))
    return result | {"distinct": len(set(seen))}


def watched(net, seen):
    net[1].register_forward_pre_hook(lambda layer, _: seen.append(layer.running_mean.sum().item()))
    return DistributedDataParallel(net)


def inside_no_sync():
    net = lit.network()
    model, optimizer = (
        DistributedDataParallel(net),
        rl.RiemannianLBFGS(net.parameters(), max_iter=2),
    )
    with model.no_sync():
        optimizer.step(Closure(lambda *_: lit.loss_of(model, SHARD), *net.parameters()))
        return {"weights": values(net.parameters()), "syncs": model.require_backward_grad_sync}


def copied_wrapper():
    model = copy.deepcopy(DistributedDataParallel(lit.network()))
    optimizer = rl.RiemannianLBFGS(model.parameters(), max_iter=4)
    optimizer.step(Closure(lambda *_: lit.loss_of(model, SHARD), *model.parameters()))
    return {"weights": values(model.parameters()), "alike": optimizer.report.loss}


def empty_batch():
    model = DistributedDataParallel(lit.network())
    optimizer = rl.RiemannianLBFGS(model.parameters(), max_iter=2)
    optimizer.step(Closure(lambda *_: lit.loss_of(model, SHARD), *model.parameters()))

    def loss(*params):
        return lit.loss_of(model, SHARD) if RANK else 0 * params[0].sum()

    optimizer.step(Closure(loss, *model.parameters()))
    return {"weights": values(model.parameters()), "alike": optimizer.report.loss}


def compiled():
    graphs = []

    def wrap(net):
        backend = lambda graph, inputs: graphs.append(graph) or graph  # noqa: E731
        net[3] = torch.compile(net[3], backend=backend)
        return DistributedDataParallel(net)

    return train(wrap=wrap) | {"graphs": len(graphs)}


def refusals():
    from torch.distributed.fsdp import FullyShardedDataParallel
    from torch.distributed.optim import ZeroRedundancyOptimizer

    def fsdp(**options):
        model = FullyShardedDataParallel(nn.Linear(4, 4), device_id=torch.device("cpu"), **options)
        rl.RiemannianLBFGS(model.parameters())

    def own_layer():
        model = DistributedDataParallel(nn.Sequential(*(nn.Linear(2, 2) for _ in range(3))))
        optimizer = rl.RiemannianLBFGS(model.module[RANK].parameters())
        optimizer.step(Closure(lambda: model(torch.ones(2)).sum()))

    def zero():  # one rank gets no parameter
        ZeroRedundancyOptimizer(nn.Linear(2, 2).parameters(), rl.RiemannianLBFGS, lr=1.0)

    setups = [fsdp, lambda: fsdp(use_orig_params=True), zero, own_layer]
    return list(map(attempt, setups))


def main():
    torch.set_num_threads(1)
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    results = {
        "first call": train(raises({(1, 1): KeyError("batch")}), names_wrapper=True),
        "two at once": train(raises({(0, 3): KeyError("a"), (2, 3): ValueError("b")})),
        "only once": train(raises({(1, 3): RuntimeError("once")})),
        "unequal limits": unequal_limits(),
        "stopping rule": train(steps=1, stop=Raises()),
        "preconditioner": train(steps=1, preconditioner=fails_on_rank_1),
        "one rule": train(stop=rl.MaxIterations(1) if RANK == 1 else None),
        "one budget": train(max_eval=3 if RANK == 2 else None),
        "clamp": train(lambda call, net: net[3].weight.data.clamp_(-0.3, 0.3)),
        "unequal clamp": train(
            lambda call, net: call > 1 and net[3].bias.data.fill_(RANK), steps=1
        ),
        "forward": train(wrap=lambda net: DistributedDataParallel(net).forward),
        "static graph": train(wrap=lambda net: DistributedDataParallel(net, static_graph=True)),
        "plain": train(),
        "copy": copied_wrapper(),
        "empty batch": empty_batch(),
        "parted": train(steps=1, line_search=rl.Constant(0.1 + RANK), max_iter=1),
        "adam": adam_meets_bad_weights(),
        "second optimizer": second_optimizer(),
        "buffers": buffers_that_the_loss_reads(),
        "no_sync": inside_no_sync(),
        "compiled": compiled(),
        "refusals": refusals(),
    }
    torch.save(results, f"{sys.argv[1]}/{RANK}.pt")
    time.sleep(0.1)  # see examples/distributed.py


if __name__ == "__main__":
    main()
