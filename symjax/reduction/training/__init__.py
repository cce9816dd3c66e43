"""Training data, the norms of errors on them, and trial runs of reduced models."""
