"""Principal axes of data that is split over processes.

torchrun --standalone --nproc-per-node=2 examples/distributed.py
"""

import time

import geoopt
import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch.nn.parallel import DistributedDataParallel

from torch_riemls import minimize
from torch_riemls.nn import constrain

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()
pixels = torch.tensor(load_digits().data)
pixels = pixels[: len(pixels) // ranks * ranks]  # equal shards: the loss is the mean of the ranks'
pixels = pixels - pixels.mean(0)
shard = pixels[rank::ranks]

layer = torch.nn.Linear(64, 5, bias=False, dtype=torch.float64)
model = DistributedDataParallel(constrain(layer, "weight", geoopt.Stiefel()))

# No extra argument: the optimizer finds the model's process group by itself.
report = minimize(lambda: model(shard).square().sum(1).mean(), model.parameters(), maximize=True)

if rank == 0:
    answer = torch.linalg.svdvals(pixels)[:5].square().sum() / len(pixels)
    print(report)
    print(f"Against the SVD of all the data: error {abs(report.loss / answer - 1):.1e}")
dist.destroy_process_group()
# A thread of gloo's frees the last message's tensors, and needs Python for that. On torch 2.4 it
# aborts the process if Python has begun to shut down by then, so give it a moment.
time.sleep(0.1)
