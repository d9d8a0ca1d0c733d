"""In-line holograms."""
