"""In-line holograms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import Array
from fastecpr._base._units import with_units
from fastecpr._data._parameters import checked_flat
from fastecpr._experiments._holograms._model import Holograms, Material, Sample
from fastecpr._experiments._holograms._transform import NearFieldTransform
from fastecpr._physics._model import Transform, Use
from fastecpr._physics._operator import checked_size
from fastecpr._physics._optics import Optics, optics_of, positive_numbers
from fastecpr.kernels._interface import Kernels

# "refine" looks this far to either side.
_REFINE_RATIO = 1.16


@dataclass(frozen=True)
class Search:
    """The bounds of each plane's 1 / Fresnel number, which is in proportion to its distance."""

    low: tuple[float, ...]
    high: tuple[float, ...]


def _checked_range(focus: Any) -> tuple[float, float]:
    """The least and the most distance."""
    usable = not isinstance(focus, str) and np.shape(focus) == (2,)
    low, high = positive_numbers(focus, "focus") if usable else (0, 0)
    if not low < high:
        raise ValueError(
            f'focus must be "refine", or the least and the most distance, not {focus!r}'
        )
    return low, high


def _search_for(focus: Any, optics: Optics) -> Search | None:
    """The operator's `focus` as bounds on each plane's 1 / Fresnel number."""
    if focus is None:
        return None
    given = 1 / np.array(optics.fresnel_numbers)
    if given.min() <= 0:
        raise ValueError("focus is searched for only if all distances are positive; leave it out")
    if isinstance(focus, str) and focus == "refine":
        return Search(tuple(given / _REFINE_RATIO), tuple(given * _REFINE_RATIO))
    first = optics.distances[0]
    if math.isnan(first):
        raise ValueError(
            'a range of focus needs lengths; with fresnel_numbers, give focus="refine"'
        )
    low, high = (given + given[0] * (end / first - 1) for end in _checked_range(focus))
    if low.min() <= 0:
        raise ValueError("this range of focus puts a hologram before the sample; narrow it")
    return Search(tuple(low), tuple(high))


class NearField(Holograms):
    """In-line holograms: A x is the field x, propagated to one or several distances.

    A distance z multiplies the spectrum by exp(2 pi i z (sqrt(1 / wavelength^2 - f^2) -
    1 / wavelength)). Nothing wraps: `forward` surrounds the field with its mean, and a solve finds
    what lies around it. y is (K, H, W), or (H, W) for one number as the distance.

    Args:
        shape: the height and width of the detector, and of the image.
        wavelength: in metres, as all lengths are.
        pixel_size: the detector's: one length, or a height and a width.
        distances: from the sample to the detector. In a microscope one may be 0, for a plane in
            focus, or negative, for one before it.
        energy: a photon's, in electronvolts, in place of the wavelength.
        magnification: a cone beam's: (z1 + z) / z1, with the source z1 before the sample.
        fresnel_numbers: pixel_size^2 / (wavelength distance), in place of the lengths.
        focus: "refine" if the distances may be 10% off; or the least and the most that the first
            may be, in metres, to search that range. `Result.distances` has those that were used.
        flat: amplitudes without the sample, (H, W) or like y, or 1 for even light. By default
            smooth changes of the light are found from y, if much of the field is bare.
        register: whether to find the shifts between the holograms.
        sample: "absorbing" if it never amplifies, "phase" if it does not absorb. With "any"
            the data decide whether it is taken to be absorbing.
        delta_beta: that of a sample of one material. It is negative where the material delays the
            light, as glass does.
        medium_index: the refractive index between the sample and the plane that is recorded, such
            as 1.33 for water. `wavelength` is then that in a vacuum.
    """

    _retired = ("level",)
    # An earlier release did not keep it.
    medium_index: float | None = None

    @with_units()
    def __init__(
        self,
        shape: Sequence[int],
        *,
        wavelength: float | None = None,
        pixel_size: float | Sequence[float] | None = None,
        distances: Array | None = None,
        energy: float | None = None,
        magnification: float | None = None,
        fresnel_numbers: Array | None = None,
        focus: str | Sequence[float] | None = None,
        flat: Array | None = None,
        register: bool = True,
        sample: Sample = "any",
        delta_beta: float | None = None,
        medium_index: float = 1.0,
    ) -> None:
        self.shape = checked_size(shape, "shape")
        if distances is None and fresnel_numbers is None and np.asarray(focus).shape == (2,):
            distances = _checked_range(focus)[0]
        self.optics = optics_of(
            wavelength, energy, pixel_size, distances, magnification, fresnel_numbers, medium_index
        )
        planes = len(self.optics.fresnel_numbers)
        self._plane_axes = np.asarray(fresnel_numbers if distances is None else distances).shape
        self.measurement_shape = (*self._plane_axes, *self.shape)
        self.pixel_size = self.optics.pixel_size
        self.medium_index = float(medium_index)
        self.gain = math.sqrt(planes)
        self.material = Material(sample, delta_beta)
        self.sets_global_phase = delta_beta is not None
        self._search = _search_for(focus, self.optics)
        self._furthest = (
            self.optics.at([1 / end for end in self._search.high]) if self._search else self.optics
        )
        for optics in (self.optics, self._furthest):
            optics.check_sampling(self.shape)
        self._flat = (
            None if flat is None else checked_flat(flat, self.shape, self.measurement_shape)
        )
        self._registers = bool(register) and planes > 1
        self.shifts = torch.zeros(planes, 2, dtype=torch.float64, device="cpu")

    @property
    def light(self) -> tuple[float | None, float | None]:
        if self.optics.wavelength is None or self.medium_index is None:
            return None, None
        return self.optics.wavelength * self.medium_index, self.medium_index

    def __repr__(self) -> str:
        numbers = ", ".join(f"{number:.4g}" for number in self.optics.fresnel_numbers)
        return f"NearField({self.shape}, fresnel_numbers=[{numbers}])"

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        return NearFieldTransform(self, images, kernels)
