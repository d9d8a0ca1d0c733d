"""Noise models, their posteriors and their estimation. `channels.py` is their public face."""
