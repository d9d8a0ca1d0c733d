"""The grid on which a channel's exact posterior moments are tabulated, and its reference lookup.

With s^2 = v1 + 2v, for a pseudo-prior CN(z1, v1) and amplitude noise of variance v, write

    |E z| = |z1| + (v1 / s) * ((y - |z1|) / s + G),      var z = v1 - (v1 / s)^2 * (1/2 + H).

G and H vanish at high signal-to-noise ratio. They are stored over three axes:

    share    sqrt(v1) / s,      node i at (i + 1/2) / SHARES
    level    y / (y + KNEE s),  node i at i / LEVELS
    gap      (|z1| - y) / s,    GAPS nodes from -REACH to REACH

Coordinates beyond the grid are clamped, so an outlier acts linearly, as under Gaussian noise.
"""

from __future__ import annotations

import torch
from torch import Tensor

SHARES, LEVELS, GAPS = 12, 24, 65
KNEE = 2.0
REACH = 4.0
SHAPE = (SHARES, LEVELS, GAPS, 2)
GAP_STEPS = (GAPS - 1) / (2 * REACH)
# Keeps the upper neighbour of a clamped coordinate inside the table.
EDGE = 1.001


def nodes() -> tuple[Tensor, Tensor, Tensor]:
    """v1, y and |z1| - y at the nodes, in units of s, broadcastable to the table's shape."""
    share = (torch.arange(SHARES, dtype=torch.float64, device="cpu") + 0.5) / SHARES
    level = torch.arange(LEVELS, dtype=torch.float64, device="cpu") / LEVELS
    gap = torch.linspace(-REACH, REACH, GAPS, dtype=torch.float64, device="cpu")
    return share.square()[:, None, None], (KNEE * level / (1 - level))[:, None], gap


def look_up(tables: Tensor, share: Tensor, y: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
    """G and H for `y` and `gap` (frames, n) in units of s, by trilinear interpolation."""
    positions = (
        (share * SHARES - 0.5).clamp(0, SHARES - EDGE),
        (LEVELS * y / (y + KNEE)).clamp(0, LEVELS - EDGE),
        ((gap + REACH) * GAP_STEPS).clamp(0, GAPS - EDGE),
    )
    frames = torch.arange(len(tables), device=tables.device)[:, None]
    corners = [(frames, torch.ones_like(y))]
    for position, size in zip(positions, SHAPE, strict=False):
        lower = position.nan_to_num().floor()
        corners = [
            (index * size + lower.long() + step, weight * part)
            for index, weight in corners
            for step, part in ((0, 1 + lower - position), (1, position - lower))
        ]
    values = tables.view(-1, 2)
    total = torch.stack([values[index] * weight[..., None] for index, weight in corners]).sum(0)
    return total[..., 0], total[..., 1]
