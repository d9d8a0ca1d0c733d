"""What every start offers."""

from __future__ import annotations

import torch
from torch import Tensor


class Start:
    """Makes images (frames, planes, H, W) from the measurements in the state."""

    def __call__(self, generator: torch.Generator) -> Tensor:
        raise NotImplementedError

    def exact_fit(self, image: Tensor) -> tuple[Tensor, Tensor] | None:
        """Images near `image` that fit noise-free data with no prior, if there is a way to them.

        With them comes, for each frame, the share of any noise's power that they cannot fit.
        """
        return None
