"""Frames that come from a camera or a network, and the places that their images are sent to."""
