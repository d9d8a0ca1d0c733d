"""Raw readings to a checked measurement."""
