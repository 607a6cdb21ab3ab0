"""Training on mini-batches, phase by phase over all tensors. docs/architecture.md describes the parts."""
