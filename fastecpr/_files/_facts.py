"""What a file says of a frame's pixels and of the instrument."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]

# What the command line can be told to ignore, and the fields that each word stands for.
KINDS = {
    "mask": ("valid",),
    "dark": ("dark",),
    "flat": ("flat",),
    "gain": ("offset", "gain", "counts_per_photon"),
    "saturation": ("saturation",),
    "dummy": ("dummy", "least"),
    "center": ("center", "beam"),
    "geometry": ("wavelength", "distance", "pixel_size", "basis"),
    "monitor": ("monitor",),
}


@dataclass(frozen=True, kw_only=True)
class Facts:
    """None is for what the file does not say. Levels are as stored, and lengths in metres."""

    intensity: bool | None = None
    valid: Values | None = None
    # The colour that was read, of a frame that has several.
    channel: int | None = None
    # A reading is (stored^gamma + offset - dark^gamma) * gain.
    gamma: float | None = None
    offset: Values | None = None
    dark: Values | None = None
    gain: Values | None = None
    # The mean frame without the sample.
    flat: Values | None = None
    counts_per_photon: float | None = None
    # The least value that is saturated, and the least that is a reading.
    saturation: float | None = None
    least: float | None = None
    # The value of pixels without a reading, and its tolerance.
    dummy: tuple[float, float] | None = None
    # Where zero frequency is beyond doubt: "corner" for an FFT's layout, or a row and a column.
    center: str | tuple[float, ...] | None = None
    # The row and column of the direct beam, where 0 is the middle of the first pixel.
    beam: tuple[float, float] | None = None
    wavelength: float | None = None
    distance: float | None = None
    pixel_size: tuple[float, float] | None = None
    # (2, 3): the step in x, y and z from one row to the next, and from one column.
    basis: Values | None = None
    # (frames, 3): where the sample was for each of the file's frames.
    translations: Values | None = None
    # (frames,): the light that fell during each.
    monitor: Values | None = None
    # Of Fourier ptychography: each frame's LED, along the rows and the columns, and the optics.
    leds: Values | None = None
    led_height: float | None = None
    magnification: float | None = None
    aperture: float | None = None
    notes: tuple[str, ...] = ()

    def without(self, kinds: Collection[str]) -> Facts:
        """As if the file did not have these of KINDS."""
        blanks: dict[str, Any] = {name: None for kind in kinds for name in KINDS[kind]}
        return replace(self, **blanks)

    def arrays(self) -> list[Values]:
        """All that is known, for a digest."""
        known = (getattr(self, field.name) for field in fields(self))
        return [np.asarray(value) for value in known if value is not None]

    def in_words(self) -> list[str]:
        """For the user, who should know what was taken from the file."""
        bad = 0 if self.valid is None else np.count_nonzero(~self.valid)
        pixel = self.pixel_size or (0, 0)
        beam = self.beam or (0, 0)
        phrases = {
            "valid": f"a mask of {bad} pixels",
            "channel": f"the light in channel {self.channel}",
            "gamma": f"a gamma of {self.gamma or 1:.2g}",
            "dark": "a dark frame",
            "flat": "a flat field",
            "offset": "an offset",
            "gain": "a gain",
            "counts_per_photon": f"{self.counts_per_photon or 0:.4g} counts a photon",
            "saturation": f"saturation at {self.saturation or 0:.7g}",
            "least": f"no readings below {self.least or 0:g}",
            "dummy": f"the dummy value {(self.dummy or [0])[0]:g}",
            "center": f"zero frequency at {self.center}".replace("corner", "the corner"),
            "beam": f"the beam at ({beam[0]:.5g}, {beam[1]:.5g})",
            "wavelength": f"wavelength {self.wavelength or 0:.5g} m",
            "distance": f"distance {self.distance or 0:.5g} m",
            "pixel_size": f"pixels of {pixel[0]:.4g} x {pixel[1]:.4g} m",
            "translations": "translations",
            "monitor": "a monitor",
            "leds": "the LEDs' places",
            "led_height": f"their height {self.led_height or 0:.4g} m",
            "magnification": f"magnification {self.magnification or 0:.4g}",
            "aperture": f"an aperture of {self.aperture or 0:.3g}",
        }
        return [words for name, words in phrases.items() if getattr(self, name) is not None]
