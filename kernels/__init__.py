"""The fused steps of the solver: one interface, with Triton, LLVM and plain PyTorch behind it.

Nothing here imports from the rest of the package. Users choose a kernel set by name, with
`Solver(kernels=...)`; the modules themselves are private.
"""
