"""Runs of the iteration, with their buffers, back ends and graphs."""
