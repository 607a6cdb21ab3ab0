"""What the commands share: the solvers, and the means to time them."""
