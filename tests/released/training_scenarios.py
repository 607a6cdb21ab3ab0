"""Training runs that users of a release may have saved. For each new format, run once in `tests/`:

python -c "from released.training_scenarios import write; write('released/training_N.pt.gz')"
"""

import copy
import io

import geoopt
import torch
from released import scenarios
from torch import nn

import torch_riemls as rl

STEPS = 300
# Each has the optimizer's options, and whether a scheduler sets `lr`.
SCENARIOS = {
    "default": ({}, False),
    "scheduled": ({"weight_decay": 0.01}, True),
    "adapted": ({"transport": "manifold"}, False),
    "constant": ({"line_search": rl.Constant(0.01)}, False),
    "armijo": ({"line_search": "armijo"}, False),
    # Since format 3.
    "soap": ({}, False),
    "soap, scheduled": ({"weight_decay": 0.01}, True),
    "soap, max_side": ({"max_side": 5}, False),
    "soap, wide": ({}, False),
    "soap, storage": ({}, False),
}


class Mixed(nn.Module):
    """Plain, folded, stacked, spherical, hyperbolic, definite, complex and frozen weights."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.ModuleList([nn.Linear(8, 5), nn.Linear(5, 5), nn.Linear(5, 5)])
        self.head, self.frozen = nn.Linear(5, 3), nn.Parameter(torch.ones(3), requires_grad=False)
        self.points = nn.Parameter(0.1 * torch.randn(4, 3))
        self.metric = nn.Parameter(torch.eye(3))
        self.phases = nn.Parameter(torch.randn(3, dtype=torch.complex64))
        for index in range(3):
            rl.nn.constrain(self, f"layers.{index}.weight", geoopt.Stiefel())
        rl.nn.constrain(self, "head.weight", geoopt.Sphere())
        rl.nn.constrain(self, "points", geoopt.PoincareBall())
        rl.nn.constrain(self, "metric", geoopt.SymmetricPositiveDefinite())

    def forward(self, x):
        for layer in self.layers:
            x = layer(x).tanh()
        x = self.head(x) @ self.metric * self.frozen
        return x + self.points.mean(0) + (self.phases * self.phases).imag


class Wide(nn.Module):
    """A side that is longer than the `max_side` that was the default in format 3."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.register_buffer("features", torch.randn(8, 520) / 3, persistent=False)
        self.body, self.head = nn.Linear(520, 40), nn.Linear(40, 3)

    def forward(self, x):
        return self.head(self.body((x @ self.features).tanh()).tanh())


class Storage(nn.Module):
    """A weight in half precision, a table with sparse gradients, and bounds."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.head = nn.Embedding(6, 8, sparse=True), nn.Linear(8, 3)
        self.body = nn.Linear(8, 8, bias=False, dtype=torch.bfloat16)
        rl.nn.constrain(self, "head.bias", rl.manifolds.Box(-1, 1))

    def forward(self, x):
        x = x + self.table((x[:, 0] + 3).long().clamp(0, 5))
        return self.head(self.body(x.bfloat16()).float().tanh())


def build(name):
    options, is_scheduled = SCENARIOS[name]
    model = {"soap, wide": Wide, "soap, storage": Storage}.get(name, Mixed)()
    method = rl.RiemannianSOAP if name.startswith("soap") else rl.LineSearchAdam
    optimizer = method(model.parameters(), model=model, **options)
    if is_scheduled:
        torch.optim.lr_scheduler.ConstantLR(optimizer, 0.5, total_iters=10 * STEPS)
    return model, optimizer


def step(model, optimizer, index):
    x = torch.randn(32, 8, generator=torch.Generator().manual_seed(index))

    def closure():
        optimizer.zero_grad()
        loss = (model(x) - x[:, :3].sin() - x[:, 3:6] * x[:, 6:7]).square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)


def record(name):
    """The state as a state_dict and as a pickle, and the weights one step on."""
    model, optimizer = build(name)
    for index in range(STEPS):
        step(model, optimizer, index)
    torch.save((model, optimizer), pickled := io.BytesIO())
    saved = {
        "pickle": scenarios.as_tensor(pickled.getvalue()),
        "state": copy.deepcopy(optimizer.state_dict()),
        "weights": copy.deepcopy(model.state_dict()),
    }
    if name in ("default", "soap", "soap, wide"):
        saved["distributed"] = scenarios.distributed_files(model, optimizer)
    step(model, optimizer, STEPS)
    return saved | {"next weights": model.state_dict()}


def write(path):
    scenarios.write(path, record, SCENARIOS)
