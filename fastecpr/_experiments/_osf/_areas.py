"""Shrink-wrap (Marchesini et al. 2003) by area: HIO within a given number of the brightest pixels.

A threshold on brightness collapses when the pattern's centre is missing, or the object has parts
of unequal brightness. An area cannot, and each start tries another.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._experiments._osf._hio import HIO
from fastecpr._physics._spectrum import blur

_STEPS = 40
_ITERATIONS_PER_STEP = 16
# The areas come down from the whole image within this share of the steps.
_SHRINKING = 0.75
# The SD of the blur before the brightest pixels are chosen, in the first step and the last.
_BLURS = 3.0, 0.8
_TRIAL_ITERATIONS = 70
_TRIAL_AVERAGED = 60


def _ranked_value(values: Tensor, rank: int) -> Tensor:
    """The one that has so many below it."""
    if values.device.type != "cpu":
        return values.kthvalue(rank + 1).values
    # NumPy's selection is several times faster than PyTorch's.
    return values.new_tensor(np.partition(values.numpy(), rank)[rank])


def brightest(fields: Tensor, areas: Tensor, sd: float = _BLURS[1]) -> Tensor:
    """For each field (patterns, starts, ...), its `areas` brightest pixels after a blur."""
    sides = fields.shape[2:]
    smooth = blur(modulus(fields), sd, (1,) * len(sides)).flatten(2)
    ranks = (math.prod(sides) - areas.long()).clamp(0, math.prod(sides) - 1).flatten().tolist()
    levels = torch.stack(list(map(_ranked_value, smooth.flatten(0, 1), ranks)))
    # Written so that a field of NaN has a full support, and not an empty one.
    return ~(smooth < levels.view(*areas.shape, 1)).view(fields.shape)


def shrink_wrap(hio: HIO, first_area: int, areas: Tensor) -> Tensor:
    """From the fields and support in `hio`, to images anywhere on its grid with those areas."""
    for step, sd in enumerate(np.geomspace(*_BLURS, _STEPS).tolist()):
        images = hio.run(_ITERATIONS_PER_STEP, averaged=_ITERATIONS_PER_STEP // 2)
        progress = min(step / (_SHRINKING * _STEPS), 1)
        hio.set_support(brightest(images, first_area * (areas / first_area) ** progress, sd))
    return images


def trial(hio: HIO, images: Tensor, areas: Tensor) -> tuple[Tensor, Tensor]:
    """The mean over a run of HIO from `images`, each within its area, and that mean's misfit.

    A loose support lets a wrong image fit as well as the right one, but only the right one stays.
    """
    hio.field.copy_(images)
    hio.set_support(brightest(images, areas))
    means = hio.run(_TRIAL_ITERATIONS, _TRIAL_AVERAGED)
    return means, hio.misfit(means).nan_to_num(math.inf)
