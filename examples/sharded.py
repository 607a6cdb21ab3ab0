"""A digit classifier whose orthogonal weights and optimizer state are sharded over processes.

torchrun --standalone --nproc-per-node=2 examples/sharded.py

Each run trains for ten more epochs. The next run may have another number of processes.
"""

import time
from pathlib import Path

import geoopt
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from classifier import accuracy, digits
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torch_riemls import RiemannianSOAP
from torch_riemls.nn import constrain

CHECKPOINT, EPOCHS, BATCH = Path("output/sharded"), 10, 96

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()
torch.manual_seed(0)
model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
constrain(model, "[02].weight", geoopt.Stiefel())
fully_shard(model, mesh=init_device_mesh("cpu", (ranks,)))
optimizer = RiemannianSOAP(model.parameters())


def training_state():
    weights, moments = get_state_dict(model, optimizer)
    return {"model_state_dict": weights, "optim_state_dict": moments}


if CHECKPOINT.exists():
    dcp.load(state := training_state(), checkpoint_id=CHECKPOINT)
    set_state_dict(model, optimizer, **state)

inputs, held_out_inputs, labels, held_out_labels = digits()
for _ in range(EPOCHS):
    for rows in torch.randperm(len(inputs)).split(BATCH):
        own = rows[rank::ranks]
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs[own]), labels[own]).backward()
        optimizer.step()
dcp.save(training_state(), checkpoint_id=CHECKPOINT)

steps, weight = optimizer.state[model[0].weight]["step"], model[0].weight.full_tensor()
with torch.no_grad():
    share = accuracy(model, held_out_inputs, held_out_labels)
if rank == 0:
    print(f"After step {steps}: held-out accuracy {share:.3f}")
    print(f"Orthogonality error {(weight.T @ weight - torch.eye(64)).abs().max():.1e}")
dist.destroy_process_group()
time.sleep(0.1)  # gloo's thread must end before Python does
