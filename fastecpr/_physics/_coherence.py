"""Partial coherence, as a Gaussian blur of a pattern's intensities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from torch import Tensor

from fastecpr._physics._spectrum import blur, last_axes


def smeared(intensity: Tensor, sds: Sequence[float]) -> Tensor:
    """`sds` are in pixels, one for each axis."""
    # In single precision, the peak's rounding would swamp the faint fringes.
    return blur(intensity.double(), 1, sds).to(intensity).clamp_(min=0)


def smear_slopes(intensity: Tensor, axes: int) -> Iterator[Tensor]:
    """Its slope in the variance of a further blur along each axis: half its curvature."""
    for axis in last_axes(axes):
        yield (intensity.roll(1, axis) + intensity.roll(-1, axis)).div_(2).sub_(intensity)
