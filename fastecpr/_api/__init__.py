"""What users call: the Solver, its result, and the helpers around them."""
