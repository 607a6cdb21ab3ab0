"""Jacobians, Hessians and Kronecker factors, with dense and iterative solves."""
