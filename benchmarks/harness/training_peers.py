"""The training loop of the mini-batch benchmark, and the peers as their best users run them.

Every run has a warm-up and a cosine decay. Tuning the peers takes long, so training_peers.json
keeps their losses at each rate.
"""

import json
import math
import time
from pathlib import Path
from typing import NamedTuple

import geoopt
import torch

from torch_riemls.manifolds.folded import Folded

RECORD = Path(__file__).with_name("training_peers.json")
RATES = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
BETAS = 0.9, 0.98
WARM_UP = 0.05
# The rates are followed in both directions until the loss is this many times the best.
CLEARLY_WORSE = 1.15


class Run(NamedTuple):
    loss: float
    seconds: float


def schedule(step, steps):
    rise, fall = WARM_UP * steps, (1 - WARM_UP) * steps
    return min((step + 1) / rise, math.cos(math.pi / 2 * max(step - rise, 0) / fall) ** 2)


def train(task, make_optimizer, seed, steps=None, is_scheduled=True, has_closure=False):
    """`steps` is a function of the task's own budget. Each backward pass counts as one."""
    torch.manual_seed(seed)
    task = task()
    optimizer, passes = make_optimizer(task.model), 0
    steps = round(steps(task.budget) if steps else task.budget)
    if is_scheduled:
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: schedule(passes, steps))

    def closure():
        nonlocal passes
        passes += 1
        optimizer.zero_grad()
        loss = task.loss(*batch)
        loss.backward()
        return loss

    began = time.process_time()
    try:
        while passes < steps:
            batch = task.batch()
            if not has_closure:
                closure()
            optimizer.step(closure if has_closure else None)
            if is_scheduled:
                scheduler.step()
        seconds = time.process_time() - began
        task.model.eval()
        with torch.no_grad():
            return Run(task.loss(*task.held_out).nan_to_num(math.inf).item(), seconds)
    except (RuntimeError, ValueError) as error:  # a matrix is no longer definite
        if not any(word in str(error) for word in ("linalg", "PositiveDefinite")):
            raise
        return Run(math.inf, math.nan)


def constrained(model):
    return [param for param in model.parameters() if hasattr(param, "manifold")]


def can_be_projected(model):
    kinds = geoopt.Sphere | geoopt.Stiefel | Folded
    return all(isinstance(param.manifold, kinds) for param in constrained(model))


def with_projection(optimizer, model):
    """Give a flat optimizer tangent gradients, and return to the manifold after each step."""

    @torch.no_grad()
    def before(*_):
        for param in constrained(model):
            manifold = param.manifold
            if isinstance(manifold, Folded):
                manifold = Folded(geoopt.EuclideanStiefel(), manifold.shape)
            elif isinstance(manifold, geoopt.Stiefel):
                manifold = geoopt.EuclideanStiefel()
            param.grad.copy_(manifold.proju(param, param.grad))

    @torch.no_grad()
    def after(*_):
        for param in constrained(model):
            param.copy_(param.manifold.projx(param))

    optimizer.register_step_pre_hook(before)
    optimizer.register_step_post_hook(after)
    return optimizer


def geoopt_adam(model, rate):
    return geoopt.optim.RiemannianAdam(model.parameters(), rate, BETAS, stabilize=50)


def torch_adam(model, rate):
    return with_projection(torch.optim.Adam(model.parameters(), rate, BETAS), model)


def soap(model, rate):
    from pytorch_optimizer import SOAP

    return with_projection(SOAP(model.parameters(), rate, weight_decay=0), model)


PEERS = {"geoopt's Adam": geoopt_adam, "torch's Adam": torch_adam, "SOAP": soap}


def tune(task, peer, steps):
    """The first seed's loss at each rate, and two seeds' mean loss at the best one."""
    runs = {}

    def run(index, seed=0):
        if (index, seed) not in runs:
            runs[index, seed] = train(task, lambda model: peer(model, RATES[index]), seed, steps)
        return runs[index, seed]

    best = start = RATES.index(0.01)
    for indices in (range(start + 1, len(RATES)), range(start - 1, -1, -1)):
        for index in indices:
            best = min(best, index, key=lambda each: run(each).loss)
            if run(index).loss > CLEARLY_WORSE * run(best).loss or abs(index - best) == 3:
                break
    loss = (run(best).loss + run(best, 1).loss) / 2
    curve = {RATES[i]: float(f"{r.loss:.5g}") for (i, seed), r in sorted(runs.items()) if not seed}
    return {"rate": RATES[best], "loss": loss, "curve": curve}


def tuned_peers(task, length="", steps=None, retune=False):
    """Each peer that can keep the task's constraints. `length` names `steps` in the record."""
    key = f"{task.__name__} {length}".strip()
    if retune or key not in json.loads(RECORD.read_text()):
        model = task().model
        names = list(PEERS) if can_be_projected(model) else ["geoopt's Adam"]
        names = names if constrained(model) else names[1:]  # the two Adams are then the same
        results = {name: tune(task, PEERS[name], steps) for name in names}
        record = json.loads(RECORD.read_text()) | {key: results}
        lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in record.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return json.loads(RECORD.read_text())[key]
