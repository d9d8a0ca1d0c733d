"""The kernel set for CPUs, compiled by Numba."""
