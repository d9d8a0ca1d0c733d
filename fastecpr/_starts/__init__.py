"""The images from which the iteration starts."""
