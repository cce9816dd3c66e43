"""Mechanical models as `modes` and `equilibrium` see them: an energy on the host."""
