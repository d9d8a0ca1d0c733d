"""Files of frames under an array of LEDs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastecpr._experiments._fourier._model import Pairs, led_grid, sines_of
from fastecpr._experiments._fourier._operator import FourierPtychography
from fastecpr._files._frames import readable
from fastecpr._files._setting import DISTANCES, Loader, Setting
from fastecpr._physics._optics import check_metres, one_number

_GRID = ("led_pitch", "led_offset", "led_order")
# LEDs that all lie within this share of the aperture resolve nothing, so their table is not sines.
_LEAST_REACH = 0.3
# The outermost few frames within this share of the aperture must have the last share of the light.
_WELL_INSIDE, _CHECKED_FRAMES, _LEAST_LIGHT = 0.7, 5, 0.25


def _with_what_the_file_says(setting: Setting) -> Setting:
    facts, options = setting.frames.facts, dict(setting.options)
    own = {"aperture": facts.aperture}
    # A pixel size that is given alone is that at the sample.
    own |= {} if "pixel_size" in options else {"magnification": facts.magnification}
    if not setting.flags(("leds", "led_grid")):
        own |= {"led_height": facts.led_height}
        options["leds"] = facts.leds
    return replace(setting, options={k: v for k, v in own.items() if v is not None} | options)


def _require_sines(setting: Setting, operator: FourierPtychography) -> None:
    """Refuse a table of lengths that has no unit, by the bright field that it would imply."""
    na = operator.relative_na.numpy()
    inside = np.argsort(na)[: np.count_nonzero(na < _WELL_INSIDE)]

    def light(frames: np.ndarray) -> float:
        shots = (readable(shot) for n in frames.tolist() for _, shot in setting.frames.only(n))
        means = np.array([np.square(setting.corrections(shot).y).mean() for shot in shots])
        return float(
            np.median(means / (1 if operator.flux is None else operator.flux.numpy()[frames]))
        )

    is_whole = len(inside) > _CHECKED_FRAMES and setting.frames.count >= len(na)
    if na.max() < _LEAST_REACH or (
        is_whole and light(inside[-_CHECKED_FRAMES:]) < _LEAST_LIGHT * light(inside[:3])
    ):
        raise ValueError(
            "--leds has no unit and is taken for sines, but the frames' bright field does not fit "
            "those; if it holds places in metres, give --led-height"
        )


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
    check_metres(values * (table.unit or 1), "an LED's place", "LED", refuses=False)
    return sines_of(values * (table.unit or 1), one_number(height, "led_height"))


def _build(setting: Setting) -> FourierPtychography:
    setting = _with_what_the_file_says(setting)
    options = setting.options
    if setting.wavelength is None or setting.pixel_size is None or "aperture" not in options:
        raise ValueError("frames under LEDs need --wavelength, --pixel-size and --aperture")
    if flags := setting.flags(DISTANCES):
        raise ValueError(f"{flags[0]} is not for frames under LEDs; the defocus is found")
    scale = one_number(options.get("magnification", 1), "magnification")
    exposures = setting.array("exposures")
    operator = FourierPtychography(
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
    if "led_height" not in options:
        _require_sines(setting, operator)
    return operator


def _claims(setting: Setting) -> bool:
    is_stated = setting.frames.facts.leds is not None and "separate_frames" not in setting.options
    return is_stated or bool(setting.flags(("leds", "led_grid")))


LED_FRAMES = Loader(
    "frames under LEDs",
    "--led-grid or --leds",
    ("leds", "led_grid", "led_height", *_GRID, "aperture", "upsample", "exposures", "no_calibrate"),
    _claims,
    _build,
)
