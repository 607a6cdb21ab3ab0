"""H₀, the estimate of the inverse Hessian to which L-BFGS applies its pairs. See `operator`."""
