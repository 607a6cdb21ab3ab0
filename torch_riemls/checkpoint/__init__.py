"""The saved form of the optimizers, and all that is needed to open older ones."""
