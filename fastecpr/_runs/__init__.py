"""Long runs: stacks that resume, and files that are still being written."""
