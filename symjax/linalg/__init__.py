"""Sparse matrices and linear solvers that run on any device."""
