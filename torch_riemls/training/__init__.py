"""Training on mini-batches, tensor by tensor. docs/architecture.md describes the parts."""
