"""Elastic bodies from a mesh: a thin layer that writes their energy, mass and loads."""
