"""What a solve reports, while it runs and when it ends."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fastecpr._base._arrays import Array
from fastecpr._base._pickles import Versioned


class Figure(NamedTuple):
    """How one frame's value of a result's field is stored, and what a frame with no image has."""

    dtype: Any
    blank: Any


def _figure(dtype: Any, blank: Any) -> Mapping[str, Figure]:
    return {"figure": Figure(dtype, blank)}


@dataclass(frozen=True, kw_only=True)
class Result(Versioned):
    """Images are in the units, array type and device of y.

    The figures are Python scalars for one frame, and NumPy arrays of the batch's shape for a batch.

    Attributes:
        image: real and non-negative.
        start: the image from which the iteration started.
        support: booleans (..., H, W): the support that was given or found.
        residual: the RMS of y - |A image| over the valid readings. For OSF, opposite readings are
            merged first, so its noise floor is noise_std / sqrt(2).
        noise_std: the level used: the SD of a strong amplitude's reading, which is alpha / 2.
        noise_model: "shot", "poisson", "gaussian", or "channel" for the Solver's own.
        denoiser_calls: how many this frame took.
        missing: how many readings were left out.
        center: the pixel (row, column) of y that was taken as zero frequency.
        converged: whether the fit reached the noise floor. If not, distrust the image.
        diverged: whether the iteration blew up, in which case the image is only its start.
        stalled: for OSF, whether some region of the spectrum fits worse than the noise explains,
            as under stripes or a patch of the twin image. More runs, or another seed, may mend it.
        spread: if asked for, each pixel's RMS error over re-solves of simulated measurements.
    """

    image: Array = field(repr=False)
    start: Array = field(repr=False)
    support: Array = field(repr=False)
    residual: Any = field(metadata=_figure(float, 0.0))
    noise_std: Any = field(metadata=_figure(float, 0.0))
    noise_model: Any = field(metadata=_figure("U8", ""))
    denoiser_calls: Any = field(metadata=_figure(int, 0))
    missing: Any = field(metadata=_figure(int, 0))
    center: Any = field(metadata=_figure(int, (0, 0)))
    converged: Any = field(metadata=_figure(bool, False))
    diverged: Any = field(metadata=_figure(bool, False))
    stalled: Any = field(default=False, metadata=_figure(bool, False))
    spread: Array | None = field(default=None, repr=False)


# The fields that are not images. Batches, Dask and the output files all go by this.
FIGURES: Mapping[str, Figure] = {
    entry.name: entry.metadata["figure"] for entry in dataclasses.fields(Result) if entry.metadata
}


@dataclass(frozen=True)
class Progress:
    """Given to the callback after each iteration. A callback that returns true stops the solve."""

    iteration: int
    total: int
    _image: Callable[[], Array] = field(repr=False)

    @property
    def image(self) -> Array:
        """A copy of the current image. Read it inside the callback; on a GPU that waits for it."""
        return self._image()


Callback = Callable[[Progress], object]
