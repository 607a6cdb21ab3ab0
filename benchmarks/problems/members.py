"""Families of small problems for `minimize_each`.

Each takes a function that draws normal numbers for every member, and returns the losses, the
starts with their manifolds, and the data.
"""

import geoopt
import torch

import torch_riemls as rl


def poses(normal):
    """A rotation and a shift that carry ten points onto their noisy images."""
    rotations, points = rl.manifolds.Rotations(), normal(10, 3)
    images = points @ rotations.projx(normal(3, 3)).mT + normal(1, 3) + 0.05 * normal(10, 3)

    def losses(rotation, shift, points, images):
        return (points @ rotation.mT + shift[:, None] - images).square().sum((1, 2))

    starts = [(torch.eye(3) + 0 * normal(3, 3), rotations), (0 * normal(3), None)]
    return losses, starts, [points, images]


def covariances(normal):
    """The 3×3 covariance that makes twenty samples most likely."""
    samples = normal(20, 3) @ (torch.eye(3) + 0.3 * normal(3, 3))

    def losses(covariance, scatter):
        traces = torch.linalg.solve(covariance, scatter).diagonal(0, 1, 2).sum(-1)
        return covariance.logdet() + traces

    start = torch.eye(3) + 0 * normal(3, 3), geoopt.SymmetricPositiveDefinite()
    return losses, [start], [samples.mT @ samples / 20 + 0.01 * torch.eye(3)]


def rosenbrock_starts(normal):
    def losses(x):
        return 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2

    return losses, [(normal(2), None)], []


def subspaces(normal):
    """The two leading principal axes in six dimensions."""
    samples = normal(20, 6) * torch.linspace(3, 1, 6)

    def losses(basis, scatter):
        return -(basis * (scatter @ basis)).sum((1, 2))

    grassmann = rl.manifolds.Grassmann()
    return losses, [(grassmann.projx(normal(6, 2)), grassmann)], [samples.mT @ samples]


def peaks(normal):
    """The centre, the positive height and width, and the baseline of a noisy Lorentzian peak."""
    grid = torch.linspace(-5, 5, 40)

    def curves(centre, shape, baseline):
        heights, widths = shape[:, :1], shape[:, 1:]
        return heights / (1 + ((grid - centre) / widths).square()) + baseline

    def losses(centre, shape, baseline, measured):
        return (curves(centre, shape, baseline) - measured).square().sum(-1)

    measured = curves(0.5 * normal(1), (0.3 * normal(2)).exp(), normal(1)) + 0.02 * normal(40)
    shape = 1 + 0 * normal(2), rl.manifolds.Box(0.05, 20)
    return losses, [(0 * normal(1), None), shape, (measured[:, :1], None)], [measured]


TUNED_ON = [poses, covariances, rosenbrock_starts]
HELD_BACK = [subspaces, peaks]
