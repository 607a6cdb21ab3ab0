"""The geometry of single manifolds: one tuned manifold to a file, and `adapted/` for the rest."""
