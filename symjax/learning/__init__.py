"""Reduced models from data alone."""
