"""Second-order steps: Hessian products, quadratic models, and the trust region."""
