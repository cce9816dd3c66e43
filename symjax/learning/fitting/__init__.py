"""Fitting one form of the equations, and choosing among the forms."""
