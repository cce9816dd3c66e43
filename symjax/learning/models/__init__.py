"""The family of equations that is fitted, and its simulation on the host."""
