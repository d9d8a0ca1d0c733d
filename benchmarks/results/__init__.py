"""The measured figures of the manual."""
