"""The course of a solve, with its buffers, back ends and graphs."""
