"""How much of a residual can be noise, by the marks of noise that a model's error lacks.

Noise differs from each pixel to the next, even where a speckle spans several. It makes some
readings all but zero, and it raises the contrast of speckle. A wrong prediction does none of these.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from fastecpr._noise._estimation import Noise, add_noise
from fastecpr._noise._likelihoods import NoiseModel

# A residual is white if its finest scale has this share of its variance, in about so many readings.
_WHITE, _MOST_COMPARED = 0.75, 1 << 18
# The contrast of speckle has a standard error of this, over the root of the number of readings.
_CONTRAST_ERROR = 4


def _contrast(amplitudes: Tensor) -> float:
    """Return the intensities' variance over their squared mean, without any zero order."""
    light = amplitudes.square()
    light = light[light < 4**2 * light.mean()]
    return float(light.var() / light.mean().square())


def _lacks_marks(y: Tensor, predicted: Tensor, noise: Noise, share: float) -> bool:
    """Return whether the readings have clearly less than this share of such a noise's marks."""
    if noise.model == "shot":
        # The paper's shot noise darkens few readings, so only heavy noise shows, by its contrast.
        error = _CONTRAST_ERROR / math.sqrt(len(y))
        if share * 4 * noise.variance < 2 * error * predicted.square().mean():
            return False
        drawn = add_noise(predicted.numpy(force=True), noise, np.random.default_rng(0))
        seen, clean, noisy = map(_contrast, (y, predicted, torch.from_numpy(drawn)))
        return seen - clean < share * (noisy - clean) - 2 * error
    strength = predicted / math.sqrt(noise.variance)
    if noise.model == "poisson":
        expected = float(torch.exp(-strength.square() / 4).sum())
    else:
        above, below = (torch.erf((strength + x) / math.sqrt(2)) for x in (0.5, -0.5))
        expected = float((above - below).sum()) / 2
    dark = int((y < math.sqrt(noise.variance) / 2).count_nonzero())
    return dark < share * expected - 2 * math.sqrt(expected)


def share_of_noise(
    y: Tensor, predicted: Tensor, model: NoiseModel, steps: Noise | None, is_smooth: bool = False
) -> float:
    """Return the share of the squared residual of these amplitudes that can be such noise.

    Readings that come in `steps` are counts. If their misfit is the model's, each step is taken for
    a photon. A pattern `is_smooth` if its speckles span two pixels or more.
    """
    y, predicted = (x.flatten(0, -3)[:: x.numel() // _MOST_COMPARED + 1] for x in (y, predicted))
    errors = y - predicted
    if has_gaps := bool(y.min() < 0):
        errors.masked_fill_(y < 0, math.nan)
    mean = torch.nanmean if has_gaps else torch.mean
    variance = float(mean(errors.square()))
    finest = float(mean(errors.diff(dim=-1).diff(dim=-2).square_())) / 4
    if steps:
        # Rounding to zero is noise too, though it is smooth.
        is_rounded = (y == 0) & (predicted.square() < 2 * steps.variance)
        finest += float(mean((errors * is_rounded).square_()))
    most = finest if finest < _WHITE * variance else variance
    y, predicted = (x[y >= 0] if has_gaps else x.flatten() for x in (y, predicted))
    model, least = ("poisson", steps.variance) if steps else (model, 0)
    # Half of the marks will do for a model that may be right, but not once it is known to be wrong.
    share = 0.5
    # A prior predicts the faint parts of a smooth pattern too dark, so its readings would always
    # seem to lack dark ones. Its finest scale has already told its noise.
    uses_marks = steps or not is_smooth
    while uses_marks and most > least and _lacks_marks(y, predicted, Noise(model, most), share):
        most, share = least or most / 2, 1
    return most / variance if variance > 0 else 1
