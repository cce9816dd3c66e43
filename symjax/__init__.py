"""Symplectic model reduction in JAX."""

from symjax.precision import prefer_float64

__version__ = "0.1.0"

prefer_float64()
