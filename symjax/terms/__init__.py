"""Reading the structure of an energy from its traced function."""
