"""The `torch.optim` classes, and the one loop behind them."""
