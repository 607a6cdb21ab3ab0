"""On scikit-learn's digits: a constrained network, and two fits with an independent answer."""

from pathlib import Path

import classifier
import geoopt
import numpy as np
import scipy.linalg
import torch
from matplotlib import pyplot
from sklearn.datasets import load_digits

from torch_riemls import (
    MaxIterations,
    RiemannianGD,
    RiemannianLBFGS,
    RiemannianSOAP,
    minimize,
    plot,
)

pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
pixels = pixels / 16


def principal_axes():
    """Unequal weights make each column an eigenvector of the covariance, in order."""
    covariance, weights = pixels.T.cov(), torch.arange(10, 0, -1)
    noise = torch.randn(64, 10, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    answer = torch.linalg.eigh(covariance).eigenvectors.flip(1)[:, :10]

    def loss(basis):
        return -(basis * (covariance @ basis) * weights).sum()

    def error(basis):  # the sign of an eigenvector is free
        return (basis - answer * (basis * answer).sum(0).sign()).norm() / answer.norm()

    return geoopt.Stiefel(), torch.linalg.qr(noise).Q, loss, error


def mean_covariance():
    """The matrix nearest to the ten classes' covariances in the affine-invariant distance."""
    ridge = 1e-3 * torch.eye(64)
    covariances = torch.stack([pixels[labels == digit].T.cov() + ridge for digit in range(10)])
    whiten = torch.linalg.cholesky(covariances).inverse()
    answer = torch.tensor(mean_by_fixed_point(covariances.numpy()))

    def loss(mean):
        return torch.linalg.eigvalsh(whiten @ mean @ whiten.mT).log().square().sum() / 20

    def error(mean):
        return (mean - answer).norm() / answer.norm()

    return geoopt.SymmetricPositiveDefinite(), covariances.mean(0), loss, error


def mean_by_fixed_point(matrices):
    """The classical iteration, in SciPy alone."""

    def apply(function, matrix):
        values, axes = scipy.linalg.eigh(matrix)
        return axes * function(values) @ axes.T

    mean = matrices.mean(0)
    for _ in range(60):
        root, inverse = apply(np.sqrt, mean), apply(lambda values: values**-0.5, mean)
        logs = np.mean([apply(np.log, inverse @ matrix @ inverse) for matrix in matrices], 0)
        mean = root @ apply(np.exp, logs / 2) @ root
    return mean


torch.set_num_threads(1)  # these matrices are too small to share out
torch.manual_seed(0)
inputs, held_out_inputs, digits, held_out_digits = classifier.digits()
model = classifier.network()
classifier.train(model, RiemannianSOAP(model.parameters()), inputs, digits)
print("A network with an orthogonal layer, in the ordinary loop and with no learning rate")
print(f"  held-out accuracy {classifier.accuracy(model, held_out_inputs, held_out_digits):.3f}")

problems = {
    "Orthonormal basis, 64×10 (against eigh)": principal_axes,
    "Mean of covariances, 64×64 (against a fixed-point iteration)": mean_covariance,
}
figure, axes = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
for (title, problem), ax in zip(problems.items(), axes, strict=True):
    manifold, start, loss, error = problem()
    print(title)
    reports = {}
    for method in (RiemannianLBFGS, RiemannianGD):
        x = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
        report = reports[method.__name__] = minimize(
            lambda loss=loss, x=x: loss(x),
            [x],
            method=method,
            stop=MaxIterations(20_000),
            tolerance_grad=1e-8,
        )
        print(
            f"  {method.__name__:16} {report.status}, error {error(x.detach()):.1e}, "
            f"{report.evaluations} evaluations, {report.seconds:.2f} s"
        )
    plot.convergence(reports, ax=ax).set_title(title, fontsize=10)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png")
print("The convergence plot is output/demo.png")
