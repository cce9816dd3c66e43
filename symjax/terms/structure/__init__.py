"""Splitting the graph of an energy into quadratic, local and polynomial terms."""
