"""Files of frames under an array of LEDs."""

from __future__ import annotations

import numpy as np

from fastecpr._experiments._fourier._model import Pairs, led_grid, sines_of
from fastecpr._experiments._fourier._operator import FourierPtychography
from fastecpr._files._setting import Loader, Setting
from fastecpr._physics._optics import one_number

_GRID = ("led_pitch", "led_offset", "led_order")


def _illumination(setting: Setting) -> Pairs:
    options = setting.options
    height = options.get("led_height")
    if (table := setting.places("leds")) is None:
        if height is None or "led_pitch" not in options:
            raise ValueError("--led-grid needs --led-pitch and --led-height, in metres")
        return led_grid(
            options["led_grid"],
            pitch=options["led_pitch"],
            height=height,
            offset=options.get("led_offset", (0, 0)),
            order=options.get("led_order", "rows"),
        )
    if flags := setting.flags(("led_grid", *_GRID)):
        raise ValueError(f"--leds replaces {flags[0]}; give only one")
    if height is None and table.unit:
        raise ValueError("--leds gives lengths, so give --led-height too")
    values = np.asarray(table.values, float)
    if height is None:
        return values
    return sines_of(values * (table.unit or 1), one_number(height, "led_height"))


def _build(setting: Setting) -> FourierPtychography:
    options = setting.options
    if setting.wavelength is None or setting.pixel_size is None or "aperture" not in options:
        raise ValueError("frames under LEDs need --wavelength, --pixel-size and --aperture")
    if flags := setting.flags(
        ("distance", "fresnel_number", "focus_distance", "detector_distance")
    ):
        raise ValueError(f"{flags[0]} is not for frames under LEDs; the defocus is found")
    scale = one_number(options.get("magnification", 1), "magnification")
    exposures = setting.array("exposures")
    return FourierPtychography(
        setting.detector,
        illumination=_illumination(setting),
        wavelength=setting.wavelength,
        pixel_size=[side / scale for side in setting.pixel_size],
        aperture=options["aperture"],
        upsample=options.get("upsample"),
        height=options.get("led_height"),
        exposures=None if exposures is None else np.ravel(exposures),
        calibrate="no_calibrate" not in options,
    )


LED_FRAMES = Loader(
    "frames under LEDs",
    "--led-grid or --leds",
    ("leds", "led_grid", "led_height", *_GRID, "aperture", "upsample", "exposures", "no_calibrate"),
    lambda setting: bool(setting.flags(("leds", "led_grid"))),
    _build,
)
