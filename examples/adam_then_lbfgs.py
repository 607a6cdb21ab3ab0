"""Under Lightning: Adam finds a good region, and then L-BFGS finishes the fit."""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader

from torch_riemls import RiemannianLBFGS
from torch_riemls.lightning import LineSearchMonitor, StopOnConvergence

ADAM_EPOCHS, LBFGS_EPOCHS = 200, 20


class Fit(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1))

    def loss(self, inputs, targets):
        return nn.functional.mse_loss(self.network(inputs), targets)

    def training_step(self, batch, index):
        return self.loss(*batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.03)


class SwitchToLBFGS(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == ADAM_EPOCHS:
            print(f"After Adam: loss {module.loss(*data):.1e}")
            trainer.optimizers = [RiemannianLBFGS(module.parameters())]


torch.manual_seed(0)
inputs = torch.linspace(-2, 2, 200)[:, None]
data = inputs, torch.sin(3 * inputs)
module = Fit()
trainer = lightning.Trainer(
    max_epochs=ADAM_EPOCHS + LBFGS_EPOCHS,
    callbacks=[SwitchToLBFGS(), LineSearchMonitor(), StopOnConvergence()],
    accelerator="cpu",
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
)
trainer.fit(module, DataLoader([data], batch_size=None))  # all the data as one batch
print(f"After L-BFGS: loss {module.loss(*data):.1e}")
