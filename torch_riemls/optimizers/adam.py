"""Adam with no learning rate."""

from .training import TrainingOptimizer


class LineSearchAdam(TrainingOptimizer):
    """Adam on any manifold, for mini-batches. It needs no learning rate.

    Call `step()` after `backward()`, as with any of torch's optimizers. Each tensor gets a rate of
    its own, which is estimated from its gradients and limited by its geometry and its size. It
    starts low, and decays after 200 steps, or after about 500 while a scheduler changes `lr`. The
    direction is Adam's with Nesterov's momentum. Nothing depends on the scale of the loss.

    A batch whose gradient is not finite, or is wildly larger than usual, is skipped. With
    `step(closure)` the steps are the same, and one that ends where the loss fails is taken back.

    See `LineSearchOptimizer` for the remaining options. There is no `preconditioner`.

    Args:
        params: Of any floating or complex dtype, and sharded or not; or groups of them.
        lr: Multiplies the estimated rates. Leave it at 1; a scheduler may lower it. A value like
            Adam's 0.001 is refused.
        betas: The decay rates of the first and the second moment.
        weight_decay: Decoupled, as in AdamW: a step at the rate t shrinks a plain parameter by the
            share t·weight_decay. It is not part of the loss.
        line_search: Sets the step in place of the estimate. `Constant(rate)` and `Decreasing` need
            no closure. Any other search needs one, and runs on every batch.

    Examples:
        >>> import torch
        >>> x = torch.nn.Parameter(torch.zeros(3))
        >>> optimizer = LineSearchAdam([x])
        >>> for batch in 2 + 0.1 * torch.randn(300, 3):
        ...     optimizer.zero_grad()
        ...     (x - batch).square().sum().backward()
        ...     optimizer.step()
        >>> x.detach().round()
        tensor([2., 2., 2.])
    """

    def method_name(self) -> str:
        return "LineSearchAdam"
