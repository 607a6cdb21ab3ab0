"""A digit classifier with an orthogonal layer and dropout, with no learning rate to tune."""

import geoopt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

from torch_riemls import RiemannianSOAP
from torch_riemls.nn import constrain

EPOCHS, BATCH = 30, 100


def digits(seed=0):
    """Training inputs, held-out inputs, training labels, held-out labels."""
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    return train_test_split(pixels.float() / 16, labels, random_state=seed, stratify=labels)


def network():
    hidden = constrain(nn.Linear(64, 64), "weight", geoopt.Stiefel())
    return nn.Sequential(hidden, nn.ReLU(), nn.Dropout(0.2), nn.Linear(64, 10))


def accuracy(model, inputs, labels):
    return (model.eval()(inputs).argmax(1) == labels).float().mean().item()


def train(model, optimizer, inputs, labels):
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(inputs)).split(BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs[rows]), labels[rows]).backward()
            optimizer.step()


if __name__ == "__main__":
    torch.manual_seed(0)
    inputs, held_out_inputs, labels, held_out_labels = digits()
    model = network()
    train(model, RiemannianSOAP(model.parameters()), inputs, labels)
    weight = model[0].weight
    print(f"Held-out accuracy {accuracy(model, held_out_inputs, held_out_labels):.3f}")
    print(f"Orthogonality error {(weight.T @ weight - torch.eye(64)).abs().max():.1e}")
