"""Which entries of a graph's values depend on which: the sparsity of the Hessian."""
