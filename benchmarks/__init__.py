"""Run a script from the top of the clone, as `python -m benchmarks.quality.photographs`."""
