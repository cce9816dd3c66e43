"""From a Python function, through its jaxpr, to a graph."""
