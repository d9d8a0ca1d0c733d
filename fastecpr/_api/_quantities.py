"""What a result measures: its phase and transmission over the bare ground, and what follows."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from fastecpr._base._errors import warn
from fastecpr._base._units import converted
from fastecpr._files._stored import Values
from fastecpr._files._writers import Origin, Record
from fastecpr._physics._optics import checked_wavelength, one_number
from fastecpr._physics._phase import (
    bare_ground,
    is_transmission,
    phase_error_in,
    phase_in,
    plane_through,
    warn_of_jumps,
)

# The refractive increment of a cell's proteins, in cubic metres a kilogram.
PROTEIN = 0.18e-3


@dataclass(frozen=True, kw_only=True, repr=False)
class Quantities:
    """NumPy arrays of the image's shape, which are NaN outside its support.

    Attributes:
        phase: unwrapped, in radians, and 0 on the ground, whose ramp is removed. It is positive
            where the sample delays the light.
        transmission: the share of the light's intensity that passes, which is 1 on the ground.
        ground: booleans: the bare region that was named or found.
        jumps: booleans: where `phase` steps by over pi. Beside them it may be off by whole turns.
        phase_error: one SD, if the solve had a `spread`.
        transmission_error: likewise.
    """

    phase: Values
    transmission: Values
    ground: Values
    jumps: Values
    phase_error: Values | None = None
    transmission_error: Values | None = None
    _origin: Origin = field(default=Origin())

    def optical_path(self, wavelength: float | None = None) -> Values:
        """Return the path that the sample adds, in metres.

        Args:
            wavelength: in vacuum, for a result that does not hold it.
        """
        return self.phase * (wavelength_of(self._origin, wavelength) / (2 * math.pi))

    def thickness(
        self, index: float, *, medium_index: float | None = None, wavelength: float | None = None
    ) -> Values:
        """Return it in metres, for a sample of one refractive index. For X-rays that is 1 - delta.

        Args:
            medium_index: that around the sample; by default the solve's, or 1.
            wavelength: as for `optical_path`.
        """
        around = self._origin.medium_index or 1 if medium_index is None else medium_index
        contrast = one_number(index, "index") - one_number(around, "medium_index")
        if index < 0.01 or not contrast:
            raise ValueError(
                f"an index of {index:g} in a medium of {around:g} gives no thickness; give the "
                "sample's whole index, such as 1.59, or 1 - delta for X-rays"
            )
        return self.optical_path(wavelength) / contrast

    def dry_mass(self, increment: float = PROTEIN, *, wavelength: float | None = None) -> Values:
        """Return it in kilograms a square metre. A thousand times that is picograms a square µm.

        Args:
            increment: the index that a kilogram in a cubic metre adds; 0.18 ml/g by default.
            wavelength: as for `optical_path`.
        """
        if not 1e-5 < one_number(increment, "increment") < 1e-2:
            raise ValueError(
                "no substance has such an increment; protein's is 0.18e-3 m^3/kg in Python, and "
                "0.18 ml/g for --dry-mass"
            )
        return self.optical_path(wavelength) / increment

    def __repr__(self) -> str:
        if not self.ground.any():
            return "no quantities, since there is no image"
        low, high = np.nanquantile(self.phase, [0.001, 0.999])
        return (
            f"phase {low:.3g} to {high:.3g} rad, with an SD of {self.phase[self.ground].std():.2g} "
            f"on the ground ({self.ground.mean():.0%} of the image); {self.jumps.sum()} jumps"
        )


def wavelength_of(origin: Origin, given: float | None) -> float:
    if (wavelength := origin.wavelength if given is None else given) is None:
        raise ValueError("this result does not hold its wavelength; give it (--wavelength)")
    return checked_wavelength(converted("wavelength", wavelength), None)


def checked_depth(depth: float) -> float:
    if not (isinstance(depth := converted("depth", depth), Real) and math.isfinite(depth)):
        raise ValueError(f"the depth must be one length in metres, not {depth!r}")
    return float(depth)


def _named(ground: Any, inside: Values) -> Values:
    named = np.zeros_like(inside)
    ground = (ground,) if isinstance(ground, slice) else ground
    if isinstance(ground, tuple) and all(isinstance(each, slice) for each in ground):
        named[ground] = True
    elif np.shape(ground) == inside.shape:
        named = np.nan_to_num(ground) != 0
    else:
        raise ValueError(
            f"the ground must be a mask of shape {inside.shape}, or a box such as np.s_[:20, 40:90]"
        )
    if min(np.count_nonzero((named & inside).any(axis)) for axis in (0, 1)) < 2:
        raise ValueError(
            f"the ground must be an area in the support of the image, of shape {inside.shape}"
        )
    return np.asarray(named & inside)


def _of_frame(record: Record, given: Any) -> dict[str, Values]:
    inside = record["support"]
    if not (inside.any() and record["image"].any()):
        # A frame that could not be solved keeps its place in a stack.
        errors = ("phase_error", "transmission_error") * ("modulus_error" in record)
        blank = np.full(inside.shape, np.nan, np.float32)
        return dict.fromkeys(("phase", "transmission", *errors), blank) | dict.fromkeys(
            ("ground", "jumps"), np.zeros_like(inside)
        )
    if given is None and not is_transmission(record):
        raise ValueError(
            "this object lies on a dark ground, so there is no bare region to find; name a part of "
            "it as the reference (--ground)"
        )
    (phase, jumps), modulus = (
        phase_in(record, inside),
        np.where(inside, abs(record["image"]), np.nan),
    )
    ground = bare_ground(phase, abs(record["image"])) if given is None else _named(given, inside)
    phase = (phase - plane_through(phase, ground)).astype(phase.dtype)
    modulus /= (level := np.sqrt(np.mean(modulus[ground] ** 2)))
    found = {"phase": phase, "transmission": modulus**2, "ground": ground, "jumps": jumps}
    if "modulus_error" in record:
        found["phase_error"] = np.where(inside, phase_error_in(record), np.nan)
        found["transmission_error"] = 2 * modulus * record["modulus_error"] / level
    return found


def quantities_of(
    records: Iterable[Record], stack: tuple[int, ...], origin: Origin, ground: Any
) -> Quantities:
    frames = []
    for record in records:
        if record["image"].ndim != 2 or not np.iscomplexobj(record["image"]):
            raise ValueError(
                "a volume has a displacement and a strain instead; see Result.crystal"
                if origin.is_volume
                else "a real image has no phase to measure; solve with --domain complex"
            )
        frames.append(_of_frame(record, ground) | {"failed": record["failed"]})
    arrays = {
        name: np.reshape([each[name] for each in frames], stack + values.shape)
        for name, values in frames[0].items()
    }
    if failed := arrays.pop("failed").sum():
        warn(f"{failed} of {len(frames)} images failed the verdict, so distrust their quantities")
    warn_of_jumps(int(arrays["jumps"].sum()))
    return Quantities(**arrays, _origin=origin)
