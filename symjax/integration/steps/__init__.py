"""One time step, for each kind of model."""
