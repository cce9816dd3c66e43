"""The floating-point default."""

import os


def prefer_float64() -> None:
    """Turn on JAX's 64-bit mode, unless `JAX_ENABLE_X64` already decides it."""
    import jax

    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
