"""The kernel set for NVIDIA GPUs, compiled by Triton."""
