"""What users of a release may have saved. For each new checkpoint format, run once in `tests/`:

python -c "from released.scenarios import write; write('released/format_N.pt.gz')"
"""

import copy
import gzip
import io
import tempfile
from pathlib import Path

import geoopt
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

import torch_riemls as rl

LBFGS, DENSE = rl.RiemannianLBFGS, rl.RiemannianQuasiNewton
RULES = rl.MaxTime(1e9) | (rl.LossBelow(-1) & rl.MaxEvaluations(10**6))
CONDITION = rl.SufficientDecrease() & rl.Curvature(0.99)


def network():
    """A folded Stiefel weight, a tall one, unit rows, plain weights and buffers."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(6, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 12), nn.Tanh(), nn.Linear(12, 2)
    ).double()
    rl.nn.constrain(model, "0.weight", geoopt.Stiefel())
    rl.nn.constrain(model, "3.weight", geoopt.Stiefel())
    return rl.nn.constrain(model, "5.weight", geoopt.Sphere())


def bounded_network():
    model = network()
    return rl.nn.constrain(model, "3.bias", rl.manifolds.Box(-0.1, 0.1))


class Wide(nn.Module):
    """Large enough for a float32 history of few pairs. Its entries repeat, so its file is small."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(1024, 32, dtype=torch.float64))

    def forward(self, inputs):
        mixed = self.weight.mean(0) * torch.logspace(0, 2, 32, dtype=torch.float64)
        return mixed[:, None].expand(-1, 2)


SCENARIOS = {
    "lbfgs": (network, LBFGS, {"history_size": 4, "stop": RULES}),
    "lbfgs, cautious": (network, LBFGS, {"cautious": True, "line_search": "hager_zhang"}),
    "lbfgs, adapted": (network, LBFGS, {"transport": "manifold", "line_search": "wolfe"}),
    "lbfgs, large": (Wide, LBFGS, {"max_iter": 7, "line_search": "armijo"}),
    "bfgs": (network, DENSE, {"line_search": "binary_wolfe"}),
    "sr1": (network, DENSE, {"update": rl.SR1(inverse=False)}),
    "broyden": (network, DENSE, {"update": rl.Broyden("davidon")}),
    "dfp": (network, DENSE, {"update": rl.DFP(), "line_search": "exact"}),
    "cg": (network, rl.RiemannianCG, {"restart_every": 50}),
    "gd": (network, rl.RiemannianGD, {"line_search": rl.Backtracking(CONDITION)}),
    "gd, nonmonotone": (network, rl.RiemannianGD, {"line_search": "nonmonotone"}),
    "gd, stochastic": (network, rl.RiemannianGD, {"line_search": "stochastic_armijo"}),
    "gd, constant": (network, rl.RiemannianGD, {"line_search": rl.Constant(0.1)}),
    "gd, decreasing": (network, rl.RiemannianGD, {"line_search": rl.Decreasing(0.1)}),
    # Since format 2.
    "adam": (network, rl.LineSearchAdam, {"weight_decay": 0.01}),
    "lbfgs, bounded": (bounded_network, LBFGS, {"max_iter": 6}),
    "self-scaled": (network, DENSE, {"update": rl.SelfScaledBroyden()}),
    # Since format 3.
    "soap": (network, rl.RiemannianSOAP, {"weight_decay": 0.01}),
    "lbfgs, kronecker": (network, LBFGS, {"initial_scale": "kronecker", "max_iter": 12}),
    "trust region": (network, rl.RiemannianTrustRegion, {}),
    "trust region, cg": (network, rl.RiemannianTrustRegion, {"subproblem": "cg"}),
}
# One scenario of each optimizer is also saved as a distributed checkpoint.
DISTRIBUTED = "lbfgs", "bfgs", "cg", "gd, nonmonotone", "trust region", "adam", "soap"


def build(name):
    make_model, method, options = SCENARIOS[name]
    model = make_model()
    return model, method(model.parameters(), **{"max_iter": 3} | options, model=model)


def step(model, optimizer):
    grid = torch.arange(32 * 6, dtype=torch.float64).view(32, 6)
    if isinstance(optimizer.line_search, rl.StochasticArmijo):
        # It knows a repeated batch by the loss's last bit, which depends on the machine.
        grid += model[1].num_batches_tracked
    inputs, targets = (grid * grid).sin(), grid[:, :2].cos()

    def closure():
        optimizer.zero_grad()
        loss = (model(inputs) - targets).square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)


def as_tensor(data):
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def distributed_files(model, optimizer):
    """The files of a distributed checkpoint, by name."""
    with tempfile.TemporaryDirectory() as folder:
        dcp.save({"optimizer": get_optimizer_state_dict(model, optimizer)}, checkpoint_id=folder)
        return {path.name: as_tensor(path.read_bytes()) for path in Path(folder).iterdir()}


def record(name):
    """The state after two steps, as a state_dict and as a pickle, and the weights one step on."""
    model, optimizer = build(name)
    saved = {"fresh state": optimizer.state_dict()}
    step(model, optimizer)
    step(model, optimizer)
    torch.save((model, optimizer), pickled := io.BytesIO())
    saved["pickle"] = as_tensor(pickled.getvalue())
    saved["state"], saved["weights"] = copy.deepcopy((optimizer.state_dict(), model.state_dict()))
    if name in DISTRIBUTED:
        saved["distributed"] = distributed_files(model, optimizer)
    optimizer.param_groups[0]["max_iter"] = 1
    step(model, optimizer)
    return saved | {"next weights": model.state_dict()}


def write(path, record=record, names=SCENARIOS):
    torch.save({name: record(name) for name in names}, file := io.BytesIO())
    with open(path, "wb") as output:
        output.write(gzip.compress(file.getvalue(), mtime=0))
