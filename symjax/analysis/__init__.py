"""Measuring reduced models against full ones."""
