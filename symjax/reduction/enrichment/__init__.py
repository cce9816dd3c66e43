"""Training data with no full run, by residual-driven enrichment of a proxy model."""
