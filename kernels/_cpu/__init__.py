"""The kernel set for CPUs. Users know it as "llvm", after its compiler."""
