"""The phase of a complex image, without its jumps."""

from __future__ import annotations

import numpy as np
import torch

from fastecpr._base._arrays import Array, like, to_tensor


def unwrapped_phase(image: Array) -> Array:
    """In radians, for (..., H, W). Whole turns are taken off to bring the median near 0."""
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from skimage.restoration import unwrap_phase

    field = to_tensor(image, "image").cpu().numpy()
    if field.ndim < 2 or not np.isfinite(field).all():
        raise ValueError("image must be (..., H, W), with no NaN or infinity")
    phase = np.angle(field)
    for place in np.ndindex(phase.shape[:-2]):
        plane = unwrap_phase(phase[place], rng=0)
        phase[place] = plane - 2 * np.pi * np.round(np.median(plane) / (2 * np.pi))
    return like(torch.from_numpy(phase), image)


def unwrapped_within(volume: Array, support: Array) -> Array:
    """The same for one NumPy volume, and NaN outside its support. A vortex keeps one jump."""
    from skimage.restoration import unwrap_phase

    if not support.any():
        return np.full(volume.shape, np.nan, np.float32)
    phase = unwrap_phase(np.ma.array(np.angle(volume), mask=~support), rng=0).filled(np.nan)
    return (phase - 2 * np.pi * np.round(np.nanmedian(phase) / (2 * np.pi))).astype(np.float32)
