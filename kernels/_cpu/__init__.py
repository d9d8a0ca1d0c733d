"""The kernel set for CPUs. Users know it as "numba", whose llvmlite compiles it."""
