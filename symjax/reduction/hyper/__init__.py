"""Hyper-reduction: the ways to make the cost of a local term independent of `n`."""
