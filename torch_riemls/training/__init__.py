"""Training on mini-batches. docs/architecture.md describes the parts."""
