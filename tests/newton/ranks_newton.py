"""Run by `test_trust_region`: each of two ranks holds half of the data."""

import time

import torch
import torch.distributed as dist
from helpers import close, normal
from torch.nn.parallel import DistributedDataParallel

import torch_riemls as rl

INPUTS, TARGETS = normal(40, 3), normal(40, 1, seed=1)


class Product(torch.nn.Module):
    """It starts on a saddle."""

    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.zeros(3, 1, dtype=torch.float64))
        self.gain = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, x):
        return self.gain * (x @ self.w).tanh() + (self.gain**4 + self.w.pow(4).sum()) / 100


def fit(model, rows, backward, max_iter, **options):
    def loss():
        return (model(INPUTS[rows]) - TARGETS[rows]).square().mean()

    optimizer = rl.RiemannianTrustRegion(model.parameters(), max_iter=max_iter, **options)
    optimizer.step((lambda: (value := loss()).backward() or value) if backward else loss)
    return torch.nn.utils.parameters_to_vector(model.parameters()), optimizer.report, loss


def main():
    dist.init_process_group("gloo")
    shard = slice(dist.get_rank(), None, 2)
    cases = [("exact", False, 4), ("cg", True, 4), ("cg", False, 100), ("exact", True, 100)]
    for subproblem, backward, max_iter in cases:
        settings = {"backward": backward, "max_iter": max_iter, "subproblem": subproblem}
        alone, model = Product(), DistributedDataParallel(Product())
        wanted, report, whole_loss = fit(alone, slice(None), **settings)
        got, shared_report, loss = fit(model, shard, **settings)
        close(got.abs(), wanted.abs(), 1e-5)
        assert shared_report.status == report.status and got.abs().min() > 0
    close(
        rl.covariance(loss, model.parameters()).abs(),
        rl.covariance(whole_loss, alone.parameters()).abs(),
        1e-6,
    )

    # Only one rank has an iteration left for leaving the saddle.
    got, report, _ = fit(DistributedDataParallel(Product()), shard, False, dist.get_rank())
    assert report.status == "max_iterations" and not got.any()
    print("all agree")
    time.sleep(0.5)  # gloo's thread needs Python to free its last tensors, or the teardown hangs
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
