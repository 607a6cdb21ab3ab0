"""Least squares

    python benchmarks/squares.py [PROBLEM ...]

`curve` has 6 parameters and 300 points, and `curves` is 2,000 such fits. `sensors` places 1,500
points in the plane from their distances. None of them guided the defaults.

Every side starts at the same point with its default options. SciPy runs the same formula in NumPy:
`curve_fit` for the curves, and `least_squares` with the Jacobian's sparsity pattern for the
sensors. The curves' times include their standard errors, but for L-BFGS's. Each time is the best of
several runs, which take turns.
"""

import argparse
import time
import warnings

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from harness.markdown import print_heading, print_row

import torch_riemls as rl


class Curves:
    """A damped wave on a sloping background: six parameters and 300 points."""

    start = np.array([1.0, 0.3, 4.0, 0.2, 0.5, 0.05])

    def __init__(self, count):
        random, self.each = np.random.default_rng(0), count > 1
        truths = self.start * (
            1 + np.array([0.2, 0.2, 0.02, 1, 1, 1]) * random.normal(size=(count, 6))
        )
        self.t = np.linspace(0, 8, 300)
        self.y = self.model(np, self.t, *truths.T[..., None]) + 0.03 * random.normal(
            size=(count, 300)
        )
        self.first = np.tile(self.start, (count, 1))
        self.data = torch.tensor(self.t), torch.tensor(self.y)

    @staticmethod
    def model(xp, t, height, decay, frequency, phase, level, slope):
        return height * xp.exp(-decay * t) * xp.cos(frequency * t + phase) + level + slope * t

    def residuals(self, p):
        return self.model(torch, self.data[0], *p.T[..., None]) - self.data[1]

    def scipy(self):
        def model(t, *p):
            return self.model(np, t, *p)

        return np.array([scipy.optimize.curve_fit(model, self.t, y, self.start)[0] for y in self.y])


class Network:
    """Positions of 1,500 sensors in the plane, from the noisy distances to their neighbours."""

    each = False

    def __init__(self, count=1500, anchors=30):
        random = np.random.default_rng(0)
        truth = random.uniform(size=(count, 2))
        nearest = scipy.spatial.KDTree(truth).query(truth, 9)[1][:, 1:]
        self.i, self.j = np.arange(count).repeat(8), nearest.flatten()
        self.distances = np.linalg.norm(truth[self.i] - truth[self.j], axis=1)
        self.distances += 1e-4 * random.normal(size=len(self.i))
        self.anchors, self.first = truth[:anchors], truth + 1e-3 * random.normal(size=truth.shape)
        self.data = [torch.tensor(each) for each in (self.i, self.j, self.distances, self.anchors)]

    @staticmethod
    def model(xp, x, i, j, distances, anchors):
        lengths = xp.sqrt(((x[i] - x[j]) ** 2).sum(1))
        return xp.concatenate([lengths - distances, (x[: len(anchors)] - anchors).flatten()])

    def residuals(self, x):
        return self.model(torch, x, *self.data)

    def scipy(self):
        data, points = (
            (self.i, self.j, self.distances, self.anchors),
            scipy.sparse.eye(len(self.first)).tocsr(),
        )
        pattern = scipy.sparse.vstack(
            [points[self.i] + points[self.j], points[np.arange(len(self.anchors)).repeat(2)]]
        )
        found = scipy.optimize.least_squares(
            lambda x: self.model(np, x.reshape(-1, 2), *data),
            self.first.flatten(),
            jac_sparsity=scipy.sparse.kron(pattern, np.ones((1, 2))),
        )
        return found.x.reshape(-1, 2)


PROBLEMS = {"curve": lambda: Curves(1), "curves": lambda: Curves(2000), "sensors": Network}


def by_least_squares(problem):
    x = torch.tensor(problem.first, requires_grad=True)
    fit = (rl.least_squares_each if problem.each else rl.least_squares)(
        lambda: problem.residuals(x), x
    )
    if isinstance(problem, Curves):
        fit.standard_errors()
    return x.detach().numpy()


def by_minimize(problem):
    x = torch.tensor(problem.first, requires_grad=True)
    if problem.each:
        rl.minimize_each(lambda: problem.residuals(x).square().sum(1) / 2, x)
    else:
        rl.minimize(lambda: problem.residuals(x).square().sum() / 2, x)
    return x.detach().numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    names = parser.parse_args().problems
    print(f"# {__doc__}", end="")
    print_heading("problem", "`least_squares`", "SciPy", "L-BFGS")
    for name in names:
        problem, began = PROBLEMS[name](), time.process_time()
        solvers, results = (by_least_squares, type(problem).scipy, by_minimize), {}
        while not results or time.process_time() - began < 10:
            for solve in solvers:
                before = time.process_time()
                x = solve(problem)
                seconds = time.process_time() - before
                loss = problem.residuals(torch.tensor(x)).square().sum().item() / 2
                results[solve] = min(results.get(solve, (np.inf,)), (seconds, loss))
        cells = [f"{1e3 * seconds:,.1f} ms, loss {loss:.6g}" for seconds, loss in results.values()]
        print_row(name, *cells)


if __name__ == "__main__":
    main()
