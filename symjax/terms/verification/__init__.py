"""Checking a split against the function that it was read from."""
