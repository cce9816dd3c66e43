"""Optimising a basis and its quadrature weights through the simulation."""
