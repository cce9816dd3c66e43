"""A deck as a model: its body, and the steps that load and solve it."""
