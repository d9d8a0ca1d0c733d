"""Tell an off-axis hologram, which this model would silently get wrong, from an in-line one."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._experiments._holograms._calibration import contrasts
from fastecpr._physics._spectrum import frequencies

# Patches of at most this side are examined at these places down and across. They are not
# symmetric, since a fibre's fringes are.
_SIDE, _PLACES = 64, (0.1, 0.45, 0.95)
_LEAST_CYCLES = 4
# In so many of the nine, the same fringes have this share of the variance, and this RMS contrast.
_PATCHES, _SHARE, _CONTRAST = 7, 0.5, 0.1


def carrier_period(y: Tensor) -> float | None:
    """In pixels, if one set of straight fringes covers a hologram (H, W)."""
    side = min(_SIDE, min(y.shape) // 2)
    if side < 4 * _LEAST_CYCLES:
        return None
    tops, lefts = ([round(place * (full - side)) for place in _PLACES] for full in y.shape)
    patches = torch.stack([y[i : i + side, j : j + side] for i in tops for j in lefts]).cpu()
    window = torch.hann_window(side, dtype=y.dtype, device="cpu") * (8 / 3) ** 0.5
    spectra = torch.fft.fft2(contrasts(patches).nan_to_num() * window * window[:, None])
    power = torch.view_as_real(spectra).square().sum(-1).flatten(1) / side**4
    shares = power / (power.sum(1, keepdim=True) + 1e-30)
    places = torch.cartesian_prod(*[frequencies(side, power)] * 2)
    cycles = places.norm(dim=1)
    peak = places[(shares.sum(0) * (cycles >= _LEAST_CYCLES)).argmax()]
    apart = torch.minimum((places - peak).norm(dim=1), (places + peak).norm(dim=1))
    near = apart < max(float(peak.norm()) / 3, 2)
    covered = (shares[:, near].sum(1) > _SHARE) & (power[:, near].sum(1) > _CONTRAST**2)
    return side / float(peak.norm()) if covered.sum() >= _PATCHES else None
