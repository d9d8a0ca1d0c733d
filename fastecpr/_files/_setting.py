"""What the options and the first file say of an experiment. An option comes before the file."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from fastecpr._base._errors import warn
from fastecpr._files._archive import Description
from fastecpr._files._corrections import Corrections
from fastecpr._files._formats import TEXTS
from fastecpr._files._frames import Frames
from fastecpr._files._places import Places, read_places
from fastecpr._files._sources import Options, array, is_name
from fastecpr._files._stored import Values
from fastecpr._physics._domain import Domain, checked_domain
from fastecpr._physics._model import Model
from fastecpr._physics._optics import check_metres, checked_wavelength

# The options that put the detector in the near field, and those that give the far field a scale.
NEAR_FIELD_OPTIONS = ("distance", "fresnel_number", "focus_distance", "magnification")
FAR_FIELD_OPTIONS = ("wavelength", "energy", "pixel_size", "detector_distance")
# A microscope has none of these.
DISTANCES = ("distance", "fresnel_number", "focus_distance", "detector_distance")


def numbers_or_word(value: Any) -> Any:
    """A list of numbers, even of one or of a command's words; or else the words, joined."""
    if value is None:
        return None
    try:
        return [float(each) for each in np.ravel(value)]
    except (ValueError, TypeError):
        return " ".join(map(str, np.ravel(value)))


@dataclass(frozen=True)
class Setting:
    """All that an experiment's loader may use."""

    options: Options
    known: Description
    frames: Frames
    corrections: Corrections

    def flags(self, names: Iterable[str]) -> list[str]:
        """Those of these options that were given, as the command spells them."""
        return [f"--{name.replace('_', '-')}" for name in names if name in self.options]

    def array(self, option: str) -> Values | None:
        return array(self.options.get(option), self.frames.first)

    def monitor(self, count: int) -> Values | None:
        """Return the light during each of so many frames, by the option or else by the file."""
        if (given := self.array("monitor")) is not None:
            return np.ravel(given)
        monitor = self.frames.facts.monitor
        if monitor is None or (monitor.shape == (count,) and np.nanmedian(monitor) > 0):
            return monitor
        warn(f"the file's monitor has no light for each of the {count} frames, so it is not used")
        return None

    def places(self, option: str) -> Places | None:
        """As `array`, but with what a table's heading says."""
        source = self.options.get(option)
        if (
            is_name(source)
            and Path(str(source)).suffix.lower() in TEXTS
            and Path(str(source)).is_file()
        ):
            return read_places(Path(str(source)))
        return None if (values := self.array(option)) is None else Places(values)

    @property
    def detector(self) -> tuple[int, ...]:
        return self.frames.shape[:-1] if self.corrections.colour else self.frames.shape

    @property
    def domain(self) -> Domain:
        usual = "complex" if self.known.is_complex else "nonnegative"
        return checked_domain(self.options.get("domain", usual))

    @property
    def support(self) -> Any:
        """An array, "auto" or None."""
        return "auto" if str(self.options.get("support")) == "auto" else self.array("support")

    @property
    def wavelength(self) -> float | None:
        if not self.flags(("wavelength", "energy")):
            return self.frames.facts.wavelength
        return checked_wavelength(self.options.get("wavelength"), self.options.get("energy"))

    @property
    def pixel_size(self) -> list[float] | None:
        size = self.options.get("pixel_size", self.frames.facts.pixel_size)
        return None if size is None else np.broadcast_to(size, 2).tolist()

    def lengths(self, option: str, usual: Any = None) -> list[float] | None:
        """Return an option's numbers, or those of the array that it names."""
        given = self.options.get(option, usual)
        if isinstance(found := numbers_or_word(given), str):
            if np.size(given) > 1:
                raise ValueError(f"--{option} takes numbers in metres, not {given}")
            found = numbers_or_word(array(found, self.frames.first))
        return cast(list[float] | None, found)

    @property
    def distances(self) -> list[float] | None:
        usual = self.options.get("detector_distance", self.frames.facts.distance)
        return self.lengths("distance", usual)

    def far_field_pixel(self) -> list[float] | None:
        """The image's, if the lengths are known."""
        wavelength, pixel, distances = self.wavelength, self.pixel_size, self.distances
        flags = self.flags(FAR_FIELD_OPTIONS)
        lengths = [wavelength or 0, *(pixel or [0]), *(distances or [0])]
        if flags and not all(0 < length < math.inf for length in lengths):
            raise ValueError(
                "give --wavelength, --pixel-size and --detector-distance together, as positive "
                "lengths in metres"
            )
        if wavelength is None or pixel is None or distances is None:
            return None
        check_metres(pixel, "pixel_size", "pixel", refuses="pixel_size" in self.options)
        check_metres(distances, "the detector's distance", "detector arm", refuses=False)
        sides = zip(pixel, self.detector[-2:], strict=True)
        return [wavelength * distances[0] / (side * count) for side, count in sides]

    def near_field(self, needs_distance: bool = True) -> tuple[dict[str, Any], list[float] | None]:
        """The optics but for the planes, and the planes: distances, or else Fresnel numbers."""
        options = self.options
        optics = {"pixel_size": self.pixel_size, "magnification": options.get("magnification")}
        if "fresnel_number" in options:
            if self.flags(("distance", "focus_distance")):
                raise ValueError("--fresnel-number replaces the distances; give only one")
            return optics, numbers_or_word(options["fresnel_number"])
        distances = self.distances
        if None in (self.wavelength, self.pixel_size) or (distances is None and needs_distance):
            raise ValueError(
                "the near field needs --wavelength (or --energy), --pixel-size and --distance, in "
                "metres, where the file does not give them; or else --fresnel-number"
            )
        if (to_sample := options.get("focus_distance")) is not None:
            if not 0 < to_sample < math.inf or distances is None or len(distances) != 1:
                raise ValueError(
                    "--focus-distance is from the focus to the sample behind it, in metres, and "
                    "goes with one --distance"
                )
            check_metres(to_sample, "--focus-distance", "detector arm", refuses=False)
            optics["magnification"] = 1 + distances[0] / to_sample
        return optics | {"wavelength": self.wavelength}, distances


class Loader(NamedTuple):
    """How files become one experiment's operator."""

    # In the plural, and what selects it, for messages.
    kind: str
    needs: str
    # The keywords of `load` that are for it, and not for every experiment.
    options: tuple[str, ...]
    claims: Callable[[Setting], bool]
    build: Callable[[Setting], Model]
    # Whether its frames are intensities, unless an option says otherwise.
    has_intensities: bool = False
