"""A whole run: the time loop, and the checks of its result."""
