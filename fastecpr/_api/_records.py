"""A result's fields and its provenance as plain values, as batches, Dask and files hold them."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from fastecpr import __version__
from fastecpr._base._arrays import Array
from fastecpr._base._findings import Finding
from fastecpr._course._course import Experiment
from fastecpr._data._cleaning import BLANK
from fastecpr._files._measurement import Measurement
from fastecpr._files._setting import numbers_or_word
from fastecpr._files._stored import Values
from fastecpr._files._writers import Origin, Record
from fastecpr._options._presets import PRESETS, resolve_preset
from fastecpr._options._settings import Settings
from fastecpr._physics._domain import to_planes
from fastecpr._physics._model import Model
from fastecpr._physics._spectrum import SHELLS, last_axes

# The arguments of a Solver and of its call that change the image.
_OF_SOLVER = ("denoiser", "channel", "device", "kernels", "runtime")
_OF_CALL = ("seed", "alpha", "noise_std", "center", "detector", "data_range", "timeout")
# The options of `load` that the command passes on as words, though they may be numbers.
_NUMBER_OR_NAME = ("background", "center", "depths", "distance", "flat", "focus", "fresnel_number")


class Column(NamedTuple):
    """How one frame's value of a field is stored, and what a frame with no image has."""

    dtype: Any
    blank: Any


# The fields that `spread` asks for, those that may have a colour axis, and the numbers and words.
ERRORS = "spread", "modulus_error"
IMAGES = {"image", "start", *ERRORS}
FIGURES: Mapping[str, Column] = {
    **dict.fromkeys(("residual", "noise_std", "background"), Column(float, 0.0)),
    **dict.fromkeys(("denoiser_calls", "missing", "hot_pixels", "saturated"), Column(int, 0)),
    **dict.fromkeys(
        ("converged", "diverged", "stalled", "failed", "undetermined", "timed_out"),
        Column(bool, False),
    ),
    **dict.fromkeys(
        ("agreement", "resolution", "explained", "explained_error", "model_error"),
        Column(float, math.nan),
    ),
    "noise_model": Column("U8", ""),
    "center": Column(int, (0, 0)),
    "beam_center": Column(float, (0.0, 0.0)),
    "prtf": Column(float, (math.nan,) * SHELLS),
}
# The code for a frame that could not be read or solved.
ERROR = "error"


def padded(array: Array, shape: Sequence[int]) -> Array:
    """A NumPy array, with zeros after it along each axis to make up the shape."""
    if array.shape == tuple(shape):
        return array
    return np.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])


def stacked(arrays: Sequence[Array]) -> Array:
    """NumPy arrays as one, with zeros where their first axes differ in length."""
    shape = max(each.shape for each in arrays)
    return np.stack([padded(each, shape) for each in arrays])


def by_frame(diagnoses: Sequence[tuple[Finding, ...]], stack: tuple[int, ...]) -> Any:
    """One frame's tuple, or an array of them."""
    return np.fromiter(diagnoses, object, len(diagnoses)).reshape(stack)[()]


def diagnosis_as_arrays(diagnosis: Any, stack: tuple[int, ...]) -> dict[str, Values]:
    """As JSON, and in the plainer forms that earlier releases wrote too."""
    each = (
        list(diagnosis.flat)
        if isinstance(diagnosis, np.ndarray)
        else [diagnosis] * math.prod(stack)
    )
    columns: dict[str, list[Any]] = {
        "diagnosis": [json.dumps([finding._asdict() for finding in own]) for own in each],
        "notes": ["\n".join(str(f) for f in own if f.code != ERROR) for own in each],
        "error": ["".join(f.evidence for f in own if f.code == ERROR) for own in each],
        "blank": [any(f.code == BLANK.code for f in own) for own in each],
    }
    return {name: np.reshape(values, stack) for name, values in columns.items()}


def take_diagnosis(arrays: dict[str, Values]) -> Any:
    """The reverse. It removes those arrays."""

    def findings(text: str, notes: str, error: str, is_blank: bool) -> tuple[Finding, ...]:
        if text:
            return tuple(Finding(**entry) for entry in json.loads(text))
        # Earlier releases kept only the words.
        worded = [
            Finding(BLANK.code if n == BLANK.evidence else "note", "doubt", n)
            for n in notes.splitlines()
        ]
        return (*worded, *[Finding(ERROR, "failure", error)] * bool(error))

    columns = [
        arrays.pop(name).ravel().tolist() for name in ("diagnosis", "notes", "error", "blank")
    ]
    return by_frame(list(map(findings, *columns)), arrays["residual"].shape)


def columns_for(axes: int) -> Mapping[str, Column]:
    """FIGURES, for images with so many axes."""
    places = {"center": Column(int, (0,) * axes), "beam_center": Column(float, (0.0,) * axes)}
    return {**FIGURES, **places}


def blanks(stack: tuple[int, ...] = (), axes: int = 2) -> dict[str, Values]:
    """The figures and the diagnosis of frames that have no image."""
    figures = {
        name: np.full(stack + np.shape(blank), blank, dtype)
        for name, (dtype, blank) in columns_for(axes).items()
    }
    return figures | diagnosis_as_arrays((), stack) | {"diagnosis": np.full(stack, "")}


def completed(stored: Record) -> dict[str, Values]:
    """With the figures that an earlier release did not store."""
    implied = {
        "failed": stored["diverged"] | (stored["error"] != ""),
        "beam_center": stored["center"].astype(float),
    }
    return {**blanks(stored["diverged"].shape), **implied, **stored}


def records_in(arrays: Record) -> Iterator[Record]:
    """Those of each frame of a batch."""
    for place in np.ndindex(arrays["residual"].shape):
        yield {name: np.asarray(values[place]) for name, values in arrays.items()}


def failed_record(
    experiment: Experiment,
    settings: Settings,
    error: BaseException,
    channels: int | None,
    spread: int,
) -> Record:
    """Return a zero image with the error, which keeps a frame's place in a stack or a stream."""
    shape, is_complex = experiment.operator.shape, experiment.operator.domain == "complex"
    image = np.zeros(
        (*shape, channels) if channels else shape, np.complex64 if is_complex else np.float32
    )
    images = {"image": image, "support": np.zeros(shape, bool), "failed": np.asarray(True)}
    images |= dict.fromkeys(ERRORS, image.real) if spread else {}
    diagnosis = diagnosis_as_arrays((Finding(ERROR, "failure", str(error)),), ())
    return {
        **blanks(axes=len(shape)),
        **experiment.blank_estimates(settings),
        **images,
        **diagnosis,
    }


def predicted(experiment: Experiment, image: Values, figures: Mapping[str, Any]) -> Values:
    """The amplitudes that an image and the mean background give, laid out as the detector's."""
    pixel = np.asarray(figures["center"])
    planes = to_planes(torch.from_numpy(image)[None], experiment.operator.axes)
    amplitudes: Values = np.sqrt(
        experiment.intensities(planes, figures).numpy() + figures["background"]
    )
    return np.roll(amplitudes, tuple(pixel.tolist()), last_axes(len(pixel)))


def _parsed(name: str, value: Any) -> Any:
    """Return an option so that a command's words and Python's numbers are recorded alike."""
    if isinstance(value, str) and name not in _NUMBER_OR_NAME:
        return value
    found = (
        numbers_or_word(value) if np.size(value) <= 64 and not isinstance(value, bool) else value
    )
    return found[0] if isinstance(found, list) and len(found) == 1 else found


def preset_name(preset: str | Settings) -> str:
    """Empty for settings that are no preset's."""
    settings = resolve_preset(preset)
    return next((name for name, each in PRESETS.items() if each is settings), "")


def origin_of(operator: Model, arguments: Mapping[str, Any], files: Measurement | None) -> Origin:
    """`arguments` are those of the Solver and of its call."""
    given = {name: arguments.get(name) for name in _OF_SOLVER + _OF_CALL}
    options = {name: value for name, value in given.items() if value is not None}
    options["preset"] = preset_name(arguments["preset"])
    loaded = dict(files._options if files else {})
    words = loaded.pop("arguments", [])
    options |= {name: _parsed(name, value) for name, value in loaded.items()}
    provenance = {
        "program": "fastecpr",
        "version": __version__,
        "arguments": words,
        "options": dict(sorted(options.items())),
        "settings": resolve_preset(arguments["preset"]),
        "inputs": list(map(str, files.paths)) if files else [],
        "from_file": files.from_file if files else [],
    }
    wavelength, medium_index = operator.light
    return Origin(
        pixel_size=operator.pixel_size,
        channel_axis=arguments.get("channel_axis"),
        wavelength=wavelength or (files._setup.wavelength if files else None),
        medium_index=medium_index,
        is_volume=operator.axes > 2 or None,
        white=files._setup.known.white if files else None,
        provenance=provenance,
        inputs=files._inputs if files else (),
    )
