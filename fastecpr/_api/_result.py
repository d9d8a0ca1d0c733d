"""What a solve returns, and the ways to show, save and load it."""

from __future__ import annotations

import dataclasses
import io
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from fastecpr._api._quantities import Quantities, checked_depth, quantities_of, wavelength_of
from fastecpr._api._records import (
    ERRORS,
    FIGURES,
    IMAGES,
    completed,
    diagnosis_as_arrays,
    predicted,
    records_in,
    take_diagnosis,
)
from fastecpr._base._arrays import Array, is_dask
from fastecpr._base._errors import need
from fastecpr._base._pickles import Versioned
from fastecpr._course._course import Experiment
from fastecpr._data._cleaning import Learnt
from fastecpr._data._inputs import colour_axis
from fastecpr._files._stored import Values
from fastecpr._files._writers import Origin, Output, Record, crystal_in, read_output
from fastecpr._physics import _resolution
from fastecpr._physics._lattice import Crystal, strain_of
from fastecpr._physics._phase import phase_error_in, refocused

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Evidence(NamedTuple):
    """The first pattern is NaN where it is not valid."""

    experiment: Experiment
    pattern: Tensor
    # Makes an image that owes nothing to the prior, where the start is not one.
    plain: Callable[[], Tensor] | None
    # For the next frame of a stream.
    learnt: Learnt | None
    # The pattern's sides over those of the part that was solved, if it was made smaller.
    cropped_by: Sequence[float] | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Versioned):
    """Images are in the units, array type and device of y.

    The figures are Python scalars for one frame, and NumPy arrays of the batch's shape for a batch.

    Attributes:
        image: real and non-negative, or complex with the global phase that makes the sum of
            |x| x real and positive.
        start: the image from which the iteration started; None for the frames of a stack.
        support: booleans of the image's shape: the support that was given or found.
        residual: the RMS of y - |A image| over the valid readings. For OSF, opposite readings are
            merged first, so its noise floor is noise_std / sqrt(2).
        noise_std: the SD of a strong amplitude's reading, which is alpha / 2: as given, or as far
            as the readings show it.
        model_error: the RMS of what the fit leaves beyond that noise, in the units of y.
        noise_model: "shot", "poisson", "gaussian", or "channel" for the Solver's own.
        denoiser_calls: how many this frame took, in all of its searches, trials and solves.
        missing: how many readings were left out.
        center: the pixel (row, column) of y that is nearest zero frequency; in a volume, after its
            frame.
        beam_center: zero frequency itself, to a part of a pixel.
        background: the mean of the background that was given or found, in the units of y squared.
        hot_pixels: how many of the missing readings were hot pixels or cosmic rays.
        saturated: how many of them were used as lower bounds.
        converged: whether the fit reached the noise floor; or, for an OSF pattern that no model
            fits so well, whether independent runs agree on it. If not, distrust the image.
        failed: whether the image is not to be used. `diagnosis` says why.
        diverged: whether the iteration blew up, in which case the image is only its start.
        stalled: for OSF, whether some region of the spectrum fits worse than the noise explains,
            as under stripes or a patch of the twin image. More runs, or another seed, may mend it.
        undetermined: for OSF, whether a beamstop or saturation hides so much that the data leave
            the image's slow variations open.
        agreement: for OSF, the mean cosine, weighted by amplitude, between the phases that two
            independent runs found. NaN if there were not two.
        prtf: for OSF, the phase-retrieval transfer function, in 32 equal shells from 0 to half a
            cycle a pixel. NaN in shells that the runs or the readings do not cover.
        resolution: half the period at which `frc` falls through `frc_threshold`, or `prtf` to 1/e
            if that is sooner: in metres if the operator has a `pixel_size`, and else in pixels.
        spread: if asked for, each pixel's RMS error over re-solves of simulated measurements.
        modulus_error: the same for the modulus alone. `phase_error` has the rest.
        distances: for `NearField`, those that were used, in metres; NaN if none were given.
        fresnel_numbers: the same as Fresnel numbers.
        shifts: for `NearField`, how far each hologram lies from the first, in rows and columns.
        probe: for `Ptychography`, (modes, h, w): orthogonal, the strongest first, and in the units
            of y. In a batch, modes of zeros make up the number.
        positions: for `Ptychography`, those that were used.
        frc: the Fourier ring correlation between two halves of the light, without the prior, in
            the shells of `prtf`. A scan has it if asked for, and a coded pattern has none.
        index: the frame's place in a stream or a stack.
        explained: how much of the signal in some withheld readings the image predicted: 0 is as
            well as no object at all, and 1 as well as the noise allows. NaN if none were withheld.
        explained_error: its standard error.
        diagnosis: a `Finding` for each thing that was found, mended or doubted. For a batch, an
            array of such tuples.
        extras: further arrays by name, which can be read as attributes too.
        timed_out: whether `timeout` shortened the solve. The image is judged like any other.
    """

    image: Array
    start: Array
    support: Array
    residual: Any
    noise_std: Any
    noise_model: Any
    denoiser_calls: Any
    missing: Any
    center: Any
    converged: Any
    diverged: Any
    stalled: Any = False
    spread: Array | None = None
    beam_center: Any = (math.nan,) * 2
    background: Any = 0.0
    hot_pixels: Any = 0
    saturated: Any = 0
    failed: Any = False
    undetermined: Any = False
    agreement: Any = math.nan
    prtf: Any = FIGURES["prtf"].blank
    resolution: Any = math.nan
    distances: Any = None
    fresnel_numbers: Any = None
    shifts: Any = None
    probe: Any = None
    positions: Any = None
    frc: Any = None
    index: int | None = None
    explained: Any = math.nan
    explained_error: Any = math.nan
    diagnosis: Any = ()
    extras: Mapping[str, Any] | None = None
    timed_out: Any = False
    model_error: Any = math.nan
    modulus_error: Array | None = None
    _origin: Origin = field(default=Origin(), compare=False)
    # The experiment and its first pattern, for the page. Neither is saved or pickled.
    _evidence: Evidence | None = field(default=None, compare=False)

    def __getattr__(self, name: str) -> Any:
        if name not in (extras := self.extras or {}):
            raise AttributeError(f"this Result has no {name!r}")
        return extras[name]

    def __getstate__(self) -> dict[str, Any]:
        # A user's functions, in the operator or the settings, may not pickle.
        origin = dataclasses.replace(self._origin, provenance=self._origin.as_text())
        return super().__getstate__() | {"_origin": origin, "_evidence": None}

    @property
    def pixel_size(self) -> tuple[float, ...] | None:
        """The sides of the image's pixels in metres, if they are known."""
        return self._origin.pixel_size

    @property
    def prior(self) -> str:
        """The denoiser that was given, by its path or its name, or else "shipped"."""
        options = self._origin.provenance.get("options", {})
        given = (json.loads(options) if isinstance(options, str) else options).get("denoiser")
        return "shipped" if given is None else str(given).partition("\n")[0].rstrip("(")

    @property
    def phase_error(self) -> Array | None:
        """Each pixel's RMS error in radians, if the solve had a `spread`."""
        return None if self.modulus_error is None else phase_error_in(vars(self))

    def quantities(self, ground: Any = None) -> Quantities:
        """Return the phase and the transmission over a bare region, for thickness or dry mass.

        Args:
            ground: that region, as a mask or as a box such as `np.s_[:20, 40:90]`. By default it
                is the most even fifth of each image.
        """
        records = records_in(to_arrays(self))
        return quantities_of(records, np.shape(self.residual), self._origin, ground)

    def refocused(self, depth: float, *, wavelength: float | None = None) -> Result:
        """Return the result for the plane `depth` metres further on, in NumPy, without error bars.

        Args:
            wavelength: in vacuum, for a result that does not hold it.
        """
        arrays, origin = to_arrays(self), self._origin
        if origin.is_volume or not np.iscomplexobj(arrays["image"]) or self.pixel_size is None:
            raise ValueError("refocusing needs a complex image of two sides, with a pixel size")
        inside = wavelength_of(origin, wavelength) / (origin.medium_index or 1)
        arrays["image"] = refocused(arrays["image"], checked_depth(depth), inside, self.pixel_size)
        return from_arrays({k: x for k, x in arrays.items() if k not in (*ERRORS, "start")}, origin)

    def strain(self) -> Array:
        """Return the strain along the Bragg vector, over the mean lattice, on `crystal`'s grid."""
        return strain_of(self.crystal(), self.bragg_vector)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        save_modulus: str | os.PathLike[str] | None = None,
        save_phase: str | os.PathLike[str] | None = None,
    ) -> None:
        """Write it whole to an .h5 or .cxi file, or its image to an .npy, .tif or .png file.

        An .ome.tif file has the modulus and the phase as channels, for Fiji and napari. A volume
        can also go to a .vti file, for ParaView.

        Args:
            overwrite: whether files that exist may be replaced.
            save_modulus: a further file, for the image's modulus.
            save_phase: another, for its unwrapped phase.
        """
        output = Output.of(path, overwrite, save_modulus, save_phase)
        arrays, stack = to_arrays(self), np.shape(self.residual)
        is_colour, axes = self._origin.channel_axis is not None, arrays["support"].ndim - len(stack)
        output.check_holds(stack, arrays["image"].shape[-1] if is_colour else None, axes)
        output.write(stack, self._origin, lambda: records_in(arrays))

    def crystal(self) -> Crystal:
        """One volume on an orthogonal grid, with its displacement. It needs a `Rocking`."""
        if (
            np.size(self.residual) != 1
            or (crystal := crystal_in(next(records_in(to_arrays(self))))) is None
        ):
            raise ValueError("a crystal is one volume of known geometry; give the OSF its rocking")
        return crystal

    def plot(self) -> Figure:
        """The report page: a frame and its fit, the image, and the diagnosis."""
        # Imported here, so that only those who ask for a plot wait for matplotlib.
        from fastecpr._report._page import Patterns, draw_page, draw_volume_page

        if (count := np.size(self.residual)) != 1:
            raise ValueError(f"the page shows one frame, and there are {count}; solve one alone")
        (record,), patterns = records_in(to_arrays(self)), None
        if self._evidence is not None:
            experiment, measured, plain, _, cropped_by = self._evidence
            operator = experiment.operator
            if plain is not None:
                record = {**record, "start": plain().numpy(force=True)}
            image = record["image"]
            image = np.ascontiguousarray(image[..., 0] if image.ndim > operator.axes else image)
            fit = predicted(experiment, image, record).reshape(-1, *measured.shape)[0]
            center = record["center"] if operator.has_center else None
            patterns = Patterns(measured.numpy(force=True), fit, center, cropped_by)
        record = {**record, "prior": np.asarray(self.prior)}
        if self._origin.is_volume:
            return draw_volume_page(record, patterns)
        return draw_page(record, self.pixel_size, patterns)

    def __repr__(self) -> str:
        if is_dask(self.image):
            return f"<Result of lazy images {self.image.shape}>"
        if np.ndim(self.residual):
            counts = f"{np.sum(self.converged)} converged, {np.sum(self.failed)} failed"
            return f"<Result of {np.size(self.residual)} frames: {counts}>"
        size = "x".join(map(str, self.image.shape))
        return "\n  ".join([f"<Result: {size}, {in_words(self)}>", *map(str, self.diagnosis)])

    def _repr_png_(self) -> bytes | None:
        if is_dask(self.image) or np.size(self.residual) != 1:
            return None
        self.plot().savefig(picture := io.BytesIO(), format="png", dpi=70)
        return picture.getvalue()

    def _load_version_1(self, attributes: dict[str, Any]) -> None:
        vars(self).update(
            attributes, beam_center=attributes["center"], failed=attributes["diverged"]
        )


_FIELDS = {each.name for each in dataclasses.fields(Result)}


def result_of(values: Mapping[str, Any]) -> Result:
    """What is not one of its fields goes to `extras`."""
    extras = {name: value for name, value in values.items() if name not in _FIELDS}
    return Result(**{k: v for k, v in values.items() if k in _FIELDS}, extras=extras or None)


def to_arrays(result: Result) -> dict[str, Values]:
    """As a file holds it: in NumPy, with colour last and the diagnosis as text."""
    values = vars(result) | dict(result.extras or {})
    if lazy := {name: value for name, value in values.items() if is_dask(value)}:
        # They are computed together, so that each frame is solved once.
        values |= need("dask", "dask", "lazy results").compute(lazy)[0]
    kept = values.keys() - {"diagnosis", "extras", "_origin", "_evidence"}
    arrays = {
        name: value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        for name, value in values.items()
        if name in kept and value is not None
    }
    if "index" in arrays:
        arrays["index"] = np.broadcast_to(arrays["index"], arrays["residual"].shape)
    if (axis := result._origin.channel_axis) is not None:
        arrays |= {
            name: np.moveaxis(arrays[name], colour_axis(axis, arrays[name].ndim), -1)
            for name in arrays.keys() & IMAGES
        }
    return arrays | diagnosis_as_arrays(values["diagnosis"], arrays["residual"].shape)


def from_arrays(stored: Record, origin: Origin) -> Result:
    """The reverse, also for what an earlier release stored."""
    arrays = completed(stored)
    values: dict[str, Any] = {"start": None, "diagnosis": take_diagnosis(arrays), "_origin": origin}
    is_one = not arrays["residual"].ndim
    for name, array in arrays.items():
        if name in IMAGES and origin.channel_axis is not None:
            values[name] = np.moveaxis(array, -1, colour_axis(origin.channel_axis, array.ndim))
        elif is_one and name in FIGURES and name != "prtf":
            values[name] = tuple(array.tolist()) if array.ndim else array.item()
        else:
            values[name] = array[()]
    if "index" in arrays:
        values["index"] = int(arrays["index"].flat[0])
    return result_of(values)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read back what `Result.save` or the command wrote to an .h5 or .cxi file, as NumPy arrays."""
    return from_arrays(*read_output(Path(path)))


def in_words(result: Result) -> str:
    """One frame's main figures and its verdict."""
    experiment = result._evidence and result._evidence.experiment
    words = [
        f"residual {result.residual:.4g}",
        f"noise SD {result.noise_std:.4g}",
        f"model error {result.model_error:.4g}" * (result.model_error > 0),
        f"{result.missing} pixels missing",
    ]
    if experiment and experiment.operator.has_center:
        place = ", ".join(f"{at:.5g}" for at in np.round(result.beam_center, 2))
        words.append(f"zero frequency at ({place})")
    if experiment:
        words.append(experiment.in_words(vars(result) | dict(result.extras or {})))
    if math.isfinite(result.explained):
        share = f"{result.explained:.0%} ± {result.explained_error:.0%}"
        words.append(f"explains {share} of withheld readings")
    if math.isfinite(result.agreement):
        words.append(f"agreement {result.agreement:.2f}")
    if not math.isnan(result.resolution):
        unit = "voxels" if result._origin.is_volume else ""
        words.append(_resolution.in_words(result.resolution, result.pixel_size, unit))
    words.append(f"prior {result.prior}" * (result.prior != "shipped"))
    return ", ".join(filter(None, words)) + ": FAILED" * bool(result.failed)
