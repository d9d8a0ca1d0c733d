"""The paper's Algorithm 2, its variances and its schedule."""
