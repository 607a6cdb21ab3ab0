"""A Lightning module, and the plain loop that it must match."""

import geoopt
import lightning
import torch
from helpers import Closure, normal
from torch import nn

import torch_riemls as rl


def network(batch_norm=False):
    torch.manual_seed(0)
    middle = nn.BatchNorm1d(4) if batch_norm else nn.Identity()
    layers = nn.Sequential(nn.Linear(6, 4), middle, nn.Tanh(), nn.Linear(4, 1))
    return rl.nn.constrain(layers, "0.weight", geoopt.Stiefel()).double()


def data():
    inputs = normal(32, 6)
    return inputs, (inputs[:, :1] * inputs[:, 1:2]).tanh()


def loss_of(net, batch):
    return (net(batch[0]).to(batch[1]) - batch[1]).square().mean()


def plain_loop(method, batches, **options):
    net = network()
    optimizer = method(net.parameters(), **options)
    for batch in batches:
        optimizer.step(Closure(lambda *_, batch=batch: loss_of(net, batch), *net.parameters()))
    return net


class Module(lightning.LightningModule):
    def __init__(self, method=rl.RiemannianLBFGS, manual=False, batch_norm=False, **options):
        super().__init__()
        self.net, self.method, self.options = network(batch_norm), method, options
        self.automatic_optimization = not manual

    def configure_optimizers(self):
        return self.method(self.parameters(), **self.options)

    def training_step(self, batch, index):
        if self.automatic_optimization:
            return loss_of(self.net, batch)
        optimizer = self.optimizers()

        def closure():
            optimizer.zero_grad()
            self.manual_backward(loss := loss_of(self.net, batch))
            return loss

        optimizer.step(closure=closure)
        self.report = optimizer.report
        return None


def loader(batches):
    return torch.utils.data.DataLoader(batches, batch_size=None)


def halves(dtype=torch.float64):
    return list(zip(*(each.to(dtype).chunk(2) for each in data()), strict=True))


def trainer(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return lightning.Trainer(
        **quiet | {"accelerator": "cpu", "enable_checkpointing": False} | options
    )
