"""One step on the unit circle, drawn: the tangent space, the retraction and the line search."""

from pathlib import Path

import geoopt
import torch
from matplotlib import pyplot

import torch_riemls as rl

circle = geoopt.Sphere()
x = circle.projx(torch.tensor([-0.35, 1.0]))
target = torch.tensor([0.8, 1.8])


def loss(point):
    return (point - target).square().sum(-1) / 2


downhill = -torch.func.grad(loss)(x)
direction = circle.proju(x, downhill)


def phi(t):
    """The loss after a step of size t."""
    return loss(circle.retr(x, t * direction))


def value_and_slope(t):
    return torch.func.jvp(phi, (torch.tensor(t),), (torch.tensor(1.0),))


line = rl.Line.from_function(value_and_slope, initial_step=0.15)
step = rl.StrongWolfe(c2=0.01).search(line)
ahead, arrival = x + step * direction, circle.retr(x, step * direction)
print(f"Step {step:.2f}, after {len(line.trials)} trials: loss {loss(x):.3f} to {phi(step):.3f}")

pyplot.rcParams["font.size"] = 15
figure, (left, right) = pyplot.subplots(
    1, 2, figsize=(9, 4.2), layout="constrained", width_ratios=(3, 2)
)


def arrow(start, end, color):
    style = {"arrowstyle": "-|>", "color": color, "linewidth": 2, "shrinkA": 0, "shrinkB": 3}
    left.annotate("", end.tolist(), start.tolist(), arrowprops=style)


left.add_patch(pyplot.Circle((0, 0), 1, fill=False, linewidth=2))
left.axline(x.tolist(), ahead.tolist(), color="tab:blue", linestyle=":")
arrow(x, x + downhill, "gray")
arrow(x, ahead, "tab:blue")
arrow(ahead, arrival, "tab:orange")
left.plot(*x, "ko")
left.plot(*arrival, "o", color="tab:green")
left.text(*x + torch.tensor([-0.08, 0.07]), "x")
left.text(*x + downhill + torch.tensor([-0.15, -0.03]), "−gradient", color="gray", ha="right")
left.text(0.72, 1.37, "tangent space", color="tab:blue", rotation=19)
left.text(*(ahead + arrival) / 2 + torch.tensor([0.06, 0.0]), "retraction", color="tab:orange")
left.text(*arrival + torch.tensor([-0.06, -0.1]), "next x", color="tab:green", ha="right")
left.text(0, 0.1, "the manifold: ‖x‖ = 1", ha="center")
left.set(xlim=(-1.1, 1.6), ylim=(0, 1.95), aspect="equal", title="A step along the manifold")
left.set_axis_off()

sizes = torch.linspace(0, 2 * max(line.trials), 200)
right.plot(sizes, phi(sizes[:, None]), color="black")
right.plot(list(line.trials), [phi(t) for t in line.trials], "x", color="tab:red", label="trials")
right.plot(step, phi(step), "o", color="tab:green", label="accepted")
right.set(xlabel="step size t", ylabel="loss", yticks=[], title="The line search")
right.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/one_step.png")
