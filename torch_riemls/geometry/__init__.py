"""The geometry of single manifolds: one native geometry to a file, and `adapted/` for the rest."""
