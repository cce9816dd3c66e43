"""The range of validity of a model: signals of extrapolation, and error estimates."""
