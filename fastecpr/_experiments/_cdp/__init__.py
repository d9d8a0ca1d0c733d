"""Coded diffraction patterns."""
