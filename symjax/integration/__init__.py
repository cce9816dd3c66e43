"""Time integration of full and reduced models."""
