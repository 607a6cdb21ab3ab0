"""Embed a tree in the Poincaré disk, so that distances there match those along its edges."""

from pathlib import Path

import geoopt
import torch
from matplotlib import pyplot
from scipy.sparse.csgraph import shortest_path

from torch_riemls import minimize
from torch_riemls.nn import constrain

NODES, EDGE = 40, 1.2  # a ternary tree of depth 3, and the length of its edges
children = torch.arange(1, NODES)
parents = (children - 1) // 3
edges = torch.zeros(NODES, NODES, dtype=torch.float64)
edges[children, parents] = EDGE
i, j = torch.triu_indices(NODES, NODES, 1)
wanted = torch.tensor(shortest_path(edges.numpy(), directed=False))[i, j]

disk = geoopt.PoincareBall()
table = torch.nn.Embedding(NODES, 2, dtype=torch.float64)
with torch.no_grad():  # each level starts on a small circle: in a plane, branches cannot untangle
    levels = [(torch.arange(3**depth) + 0.5) / 3**depth for depth in range(4)]
    rings = [0.01 * depth * torch.exp(2j * torch.pi * turns) for depth, turns in enumerate(levels)]
    table.weight.copy_(torch.view_as_real(torch.cat(rings)))
constrain(table, "weight", disk)


def distortion():
    return disk.dist(table(i), table(j)) / wanted - 1


print(minimize(lambda: distortion().square().mean(), table.parameters()))
print(f"Mean distortion {distortion().abs().mean():.3f}")

points = table.weight.detach()
along = torch.linspace(0, 1, 20)[:, None, None]
geodesics = disk.geodesic(along, points[parents], points[children])
figure, ax = pyplot.subplots(figsize=(6, 6), layout="constrained")
ax.add_patch(pyplot.Circle((0, 0), 1, fill=False, color="gray"))
ax.plot(*geodesics.unbind(-1), color="tab:blue", linewidth=1)
ax.plot(*points.T, "o", color="tab:orange", markersize=4)
ax.set(title="A ternary tree in the Poincaré disk", aspect="equal")
ax.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/tree_embedding.png")
