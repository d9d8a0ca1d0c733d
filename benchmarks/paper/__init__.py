"""The paper's experiments and comparison methods."""
