"""The benchmarks. `python -m benchmarks` runs them and writes the performance page."""
