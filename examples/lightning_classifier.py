"""The classifier of classifier.py, trained by Lightning."""

import lightning
import torch
from classifier import BATCH, EPOCHS, accuracy, digits, network
from torch.utils.data import DataLoader, TensorDataset

from torch_riemls import RiemannianSOAP
from torch_riemls.lightning import LineSearchMonitor, ManifoldCheck


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = network()

    def training_step(self, batch, index):
        inputs, labels = batch
        return torch.nn.functional.cross_entropy(self.network(inputs), labels)

    def configure_optimizers(self):
        return RiemannianSOAP(self.parameters())


torch.manual_seed(0)
inputs, held_out_inputs, labels, held_out_labels = digits()
module = Classifier()
trainer = lightning.Trainer(
    max_epochs=EPOCHS,
    callbacks=[LineSearchMonitor(), ManifoldCheck()],
    devices=1,
    default_root_dir="output",
    log_every_n_steps=10,
    enable_progress_bar=False,
)
trainer.fit(module, DataLoader(TensorDataset(inputs, labels), BATCH, shuffle=True))
print(f"Held-out accuracy {accuracy(module.network, held_out_inputs, held_out_labels):.3f}")
print(f"Orthogonality error {trainer.callback_metrics['manifold/error']:.1e}")
