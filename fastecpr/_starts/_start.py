"""What every start offers."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._physics._spectrum import Place


class Start:
    """Makes images (frames, planes, H, W) from the measurements in the state."""

    # From the corner of the readings to zero frequency; the engine sets it for each solve.
    offset: Place = ()
    # Whether it may look for partial coherence.
    may_blur = False
    # From the last call, if it had several random starts: the images (frames, count, planes, h, w)
    # of the last few, the best first, and the size of the detector that they were for.
    rivals: Tensor | None = None
    rivals_detector: tuple[int, ...] = ()
    # From the last call, if it found partial coherence: the SDs of that blur, in pixels of y.
    blur: tuple[float, ...] | None = None

    def __call__(self, generator: torch.Generator) -> Tensor:
        raise NotImplementedError

    def exact_fit(self, image: Tensor) -> tuple[Tensor, Tensor] | None:
        """Images near `image` that fit noise-free data with no prior, if there is a way to them.

        With them comes, for each frame, the share of any noise's power that they cannot fit.
        """
        return None
