"""Undo partial coherence during a search.

Left until afterwards it may never show: an image fills the dark fringes just as well with ghosts
around the object, or with a slope in its modulus, and each start does so in another way.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from fastecpr._physics._spectrum import smear_slopes, smeared

# Where the prediction is under this share of a reading, it says little of that reading's fringe.
_UNEXPLAINED = 0.1
# In speckles: the largest SD, and the largest of one step.
_MOST, _MOST_STEP = 0.3, 0.1
# A prior rounds an object's edges, and that passes for a blur of up to this many speckles.
_PRIORS_OWN = 0.06


class Deblurring:
    """Holds the blur's SD along each axis, in pixels of a pattern with speckles of these sides."""

    def __init__(self, speckle: list[float]) -> None:
        self._speckle = np.array(speckle)
        self.sds = np.zeros(len(speckle))

    @property
    def is_real(self) -> bool:
        return bool((self.sds > _PRIORS_OWN * self._speckle).any())

    def refit(self, y: Tensor, intensity: Tensor) -> None:
        """One Gauss-Newton step. `y` may be half of the pattern that `intensity` predicts."""
        expected, own = smeared(intensity, self.sds.tolist()), (..., slice(y.shape[-1]))
        # The last term is a gain, since the prior dims the image.
        slopes = torch.stack([*smear_slopes(expected, len(self.sds)), expected])[own]
        weights = (y >= 0) * (expected[own] + y.square() + 1e-30).rsqrt()
        terms = (slopes * weights).flatten(1).double()
        errors = ((y.square() - expected[own]) * weights).flatten().double()
        gram, gradients = ((terms @ each).cpu().numpy() for each in (terms.T, errors))
        if np.isfinite(gram).all():
            most = (_MOST_STEP * self._speckle) ** 2
            step = np.linalg.lstsq(gram, gradients)[0][:-1].clip(None, most)
            self.sds = np.sqrt((self.sds**2 + step).clip(0)).clip(None, _MOST * self._speckle)

    def sharpened(self, y: Tensor, intensity: Tensor) -> Tensor:
        """The readings that coherent light would have given."""
        sharp, expected = (
            each[..., : y.shape[-1]] + (_UNEXPLAINED * y.square() + 1e-30)
            for each in (intensity, smeared(intensity, self.sds.tolist()))
        )
        return torch.where(y >= 0, y * (sharp / expected).sqrt_(), y)
