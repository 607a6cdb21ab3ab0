"""H₀, the estimate of the inverse Hessian to which a quasi-Newton method applies its updates."""
