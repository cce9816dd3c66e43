"""Recordings: their checks, their POD coordinates, and their split for validation."""
