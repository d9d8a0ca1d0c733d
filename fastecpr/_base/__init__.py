"""Errors, arrays, threads and optional imports: what every other folder may use."""
