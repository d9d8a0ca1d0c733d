"""Fourier ptychography: a tilt, and then a pupil."""
