"""The training loop of the mini-batch benchmark, and the peers as their best users run them.

Every run has a warm-up and a cosine decay. Tuning the peers takes long, so training_peers.json
keeps their losses at each rate. Delete a line there to tune that task again.
"""

import json
import math
import time
from pathlib import Path
from typing import NamedTuple

import geoopt
import torch
from problems import wide_tasks

from torch_riemls.manifolds.folded import Folded

RECORD = Path(__file__).with_name("training_peers.json")
RATES = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
BETAS = 0.9, 0.98
WARM_UP = 0.05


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
            if isinstance(manifold, Folded) and manifold.dim is None:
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

    optimizer = SOAP(model.parameters(), rate, weight_decay=0, max_precondition_dim=1024)
    return with_projection(optimizer, model)


class Muon(torch.optim.Optimizer):
    """Nesterov's momentum, orthogonalized and scaled to the size of Adam's step (Jordan et al.,
    2024; Liu et al., arXiv:2502.16982). Small and thin tensors get Adam.

    torch's own works in bfloat16, which most CPUs only emulate.
    """

    def __init__(self, params, rate):
        super().__init__(params, {"lr": rate})
        params = [p for p in self.param_groups[0]["params"] if p.requires_grad]
        self.matrices = {p: 0 * p.data for p in params if min(len(p), p[0].numel()) > 128}
        self.adam = torch.optim.Adam([p for p in params if p not in self.matrices], rate, BETAS)

    @torch.no_grad()
    def step(self, closure=None):
        self.adam.param_groups[0]["lr"] = rate = self.param_groups[0]["lr"]
        self.adam.step()
        for param, momentum in self.matrices.items():
            momentum.mul_(0.95).add_(param.grad)
            update = (param.grad + 0.95 * momentum).flatten(1)
            size = 0.2 * math.sqrt(max(update.shape))
            param -= rate * size * orthogonalized(update).reshape(param.shape)


def orthogonalized(matrix):
    """By five steps of Muon's quintic iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalized(matrix.T).T
    matrix = matrix / matrix.norm().clamp_min(1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        odd_terms = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, odd_terms, matrix, beta=3.4445)
    return matrix


def muon(model, rate):
    return with_projection(Muon(model.parameters(), rate), model)


PEERS = {"geoopt's Adam": geoopt_adam, "torch's Adam": torch_adam, "SOAP": soap, "Muon": muon}


def tune(task, peer, steps, start, clearly_worse):
    """The first seed's loss at each rate, and two seeds' mean loss at the best one.

    The rates are followed from `start` in both directions, until the loss is `clearly_worse` times
    the best.
    """
    runs = {}

    def run(index, seed=0):
        if (index, seed) not in runs:
            runs[index, seed] = train(task, lambda model: peer(model, RATES[index]), seed, steps)
        return runs[index, seed]

    best = start = RATES.index(start)
    for indices in (range(start + 1, len(RATES)), range(start - 1, -1, -1)):
        for index in indices:
            best = min(best, index, key=lambda each: run(each).loss)
            if run(index).loss > clearly_worse * run(best).loss or abs(index - best) == 3:
                break
    loss = (run(best).loss + run(best, 1).loss) / 2
    curve = {RATES[i]: float(f"{r.loss:.5g}") for (i, seed), r in sorted(runs.items()) if not seed}
    return {"rate": RATES[best], "loss": loss, "curve": curve}


def peers_of(task):
    """The names of those that can keep the task's constraints, and that suit its size."""
    model = task().model
    if task is wide_tasks.encoder:  # the others take too long to tune
        return ["torch's Adam"]
    if task in wide_tasks.TASKS.values():
        return ["torch's Adam", "SOAP", "Muon"]
    if not can_be_projected(model):
        return ["geoopt's Adam"]
    return ["geoopt's Adam"] * bool(constrained(model)) + ["torch's Adam", "SOAP"]


def tuned_peers(task, length="", steps=None):
    """`length` names `steps` in the record."""
    key = f"{task.__name__} {length}".strip()
    if key not in json.loads(RECORD.read_text()):
        search = (0.003, 1.0) if task in wide_tasks.TASKS.values() else (0.01, 1.15)
        results = {name: tune(task, PEERS[name], steps, *search) for name in peers_of(task)}
        record = json.loads(RECORD.read_text()) | {key: results}
        lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in record.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return json.loads(RECORD.read_text())[key]
