"""Functions as data: graphs of named operations, and the tools that build and evaluate them."""
