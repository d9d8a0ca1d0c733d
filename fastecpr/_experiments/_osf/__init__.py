"""An oversampled far-field pattern."""
