"""Readings in files or in an array, with all that is known of how they were made."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastecpr._data._cleaning import Center
from fastecpr._files._archive import Description
from fastecpr._files._corrections import Corrections
from fastecpr._files._frames import Frames, readable
from fastecpr._files._sources import Options, anchored, files_named
from fastecpr._files._stored import Values
from fastecpr._options._detector import Detector
from fastecpr._physics._model import Model
from fastecpr._physics._operator import Operator


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What is the same for every shot. It is small, and travels to workers."""

    operator: Model
    # Of colour, which is then the last axis of a frame.
    channels: int | None
    corrections: Corrections
    # All but its saturation, which is in the units of the file.
    detector: Detector
    center: Center
    known: Description
    # In vacuum, where the options or the file give it.
    wavelength: float | None = None


class Measurement:
    """What `load` returns. Give it to `reconstruct`, or to a `Solver` for its `operator`.

    Readings stay in their files until they are needed. A *shot* is the frames that give one
    image: one, or a hologram for each distance, or a whole scan. `len` counts the shots, and
    `measurement[n]` is one of them, or with a slice several in a row.

    Attributes:
        operator: A, for one shot.
        detector: what was said of the detector's flaws.
        paths: the files that hold the frames; none for an array.
        from_file: what the first of them says of the instrument, in words.
    """

    def __init__(self, setup: Setup, frames: Frames, names: list[str], options: Options) -> None:
        self._setup, self._frames, self._names, self._options = setup, frames, names, options
        self.operator: Operator = setup.operator
        self.detector: Detector = setup.detector
        self.paths: list[Path] = [] if frames.held else list(frames.paths)
        self.from_file: list[str] = frames.facts.in_words()
        # These stay right if the working folder changes.
        self._anchored = {**options, **anchored(options)}
        self._inputs = [*frames.files[: len(self.paths)], *files_named(options)]

    @property
    def stack(self) -> tuple[int, ...]:
        """The shape in which the shots lie; () for one."""
        return self._frames.stack

    def __len__(self) -> int:
        return self._frames.count

    def __getitem__(self, index: int | slice) -> Measurement:
        part, chosen = copy.copy(self), range(len(self))[index]
        if isinstance(chosen, range) and (chosen.step != 1 or not chosen):
            raise IndexError(f"a slice of these {len(self)} shots must be one or more in a row")
        part._frames = self._frames.only(chosen)
        return part

    def __repr__(self) -> str:
        first, *others = self._frames.paths
        files = str(first) + f" and {len(others)} more" * bool(others)
        return f"<Measurement of {len(self)} for {self.operator!r}, from {files}>"

    def amplitudes(self) -> tuple[Values, Values]:
        """Read them all: y, less the dark frame and times the gain, and where it is valid."""
        shots = [self._setup.corrections(readable(shot))[:2] for _, shot in self._frames]
        y, valid = (np.stack(each) for each in zip(*shots, strict=True))
        return y.reshape(self.stack + y.shape[1:]), valid.reshape(self.stack + y.shape[1:])
