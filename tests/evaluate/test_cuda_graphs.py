"""Closures that write to fixed addresses, as the replay of a CUDA graph does."""

import pytest
import torch
from helpers import ALL_OPTIMIZERS, OPTIMIZERS, Closure, bowl, gradient_of, normal, parameter, same


class Graph:
    """Like a real one, it changes its outputs without autograd's or Python's noticing."""

    def __init__(self, x, accumulates):
        self.x, self.accumulates = x, accumulates
        self.loss, x.grad = x.new_zeros(()), torch.zeros_like(x)
        self.gradient = x.grad

    def replay(self):
        if not self.accumulates:
            self.gradient.data.zero_()
        self.gradient.data.add_(gradient_of(bowl, self.x))
        self.loss.data.copy_(bowl(self.x))
        return self.loss


@pytest.mark.parametrize("accumulates", [False, True])
@pytest.mark.parametrize("method", ALL_OPTIMIZERS)
def test_a_replayed_graph_takes_the_steps_of_an_ordinary_closure(method, accumulates):
    x, twin = parameter(normal(6)), parameter(normal(6))
    graph, optimizer, ordinary = (
        Graph(x, accumulates),
        *(method([p], max_iter=2) for p in (x, twin)),
    )
    for _ in range(4):
        assert optimizer.step(graph.replay) == ordinary.step(Closure(bowl, twin))
        assert x.grad is graph.gradient and same([x, x.grad], [twin, twin.grad])


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_a_closure_that_copies_into_grad(method):
    x, twin = parameter(normal(6)), parameter(normal(6))
    x.grad = torch.zeros_like(x)

    def closure():
        x.grad.copy_(gradient_of(bowl, x))
        return bowl(x).detach()

    method([x], max_iter=3).step(closure)
    method([twin], max_iter=3).step(Closure(bowl, twin))
    assert same([x], [twin])


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_an_old_gradient_does_not_hide_a_missing_backward(method):
    x = parameter(normal(6))
    bowl(x).backward()
    with pytest.raises(RuntimeError, match="backward"):
        method([x]).step(lambda: bowl(x))
    assert torch.equal(x, normal(6))
