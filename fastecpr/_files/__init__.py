"""Detector files in, images out."""
