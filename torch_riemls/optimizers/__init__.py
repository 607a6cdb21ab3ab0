"""The `torch.optim` contract: options, parameter groups and checkpoints."""
