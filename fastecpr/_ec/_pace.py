"""Keep steps with momentum from growing without bound."""

from __future__ import annotations

import torch
from torch import Tensor

# With momentum, steps oscillate and grow once they overshoot by about a third.
_CAUTION, _LEAST_SHARE, _RECOVERY = 0.8, 0.3, 1.05


class Pace:
    """Shortens the corrections of one unknown, by the curvature that its last move has shown."""

    def __init__(self) -> None:
        self._before: tuple[Tensor, Tensor] | None = None
        self._share: Tensor | float = 1.0

    def __call__(self, values: Tensor, correction: Tensor) -> Tensor:
        before, self._before = self._before, (values.clone(), correction)
        if before is not None and before[0].shape == values.shape:
            move, change = (values - before[0]).flatten(), (before[1] - correction).flatten()
            # Barzilai and Borwein's step. A mode that grows soon makes up most of the move.
            length = torch.vdot(move, move).real / torch.vdot(move, change).real
            safe = torch.where(length > 0, _CAUTION * length, 1).clamp(_LEAST_SHARE, 1)
            self._share = safe.clamp(max=_RECOVERY * self._share)
        return correction * self._share
