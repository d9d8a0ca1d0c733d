"""The finished frames of a stack, kept beside the output until it is whole."""

from __future__ import annotations

import json
import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fastecpr._base._output import replacing
from fastecpr._files._writers import Record

_VERSION = 2


class Journal:
    """A folder with one .npz for each frame. A file is there whole or not at all."""

    def __init__(self, output: Path, run: Mapping[int, str], resume: bool, overwrite: bool) -> None:
        """`run` identifies the inputs and options, by version, so that two runs are never mixed."""
        self.folder = output.with_name(f"{output.name}.frames")
        manifest = self.folder / "run.json"
        if manifest.exists() and resume:
            if json.loads(manifest.read_text()) not in ({"version": v, "run": run[v]} for v in run):
                raise ValueError(
                    f"{self.folder} is from other inputs, options or a later release; repeat that "
                    "run's command, or give --overwrite without --resume to start again"
                )
            return
        if manifest.exists() and overwrite:
            self.remove()
        if any(self.folder.glob("[!.]*")):
            raise FileExistsError(
                f"{self.folder} holds an unfinished run; give --resume, or --overwrite to drop it"
            )
        self.folder.mkdir(exist_ok=True)
        with replacing(manifest, overwrite=False) as partial:
            partial.write_text(json.dumps({"version": _VERSION, "run": run[_VERSION]}))

    def _path(self, frame: int) -> Path:
        return self.folder / f"{frame:07d}.npz"

    def has(self, frame: int) -> bool:
        """Whether the frame was solved. One that failed is tried again: its file may be mended."""
        return self._path(frame).exists() and not self.load(frame)["error"]

    def save(self, frame: int, record: Record) -> None:
        with replacing(self._path(frame), overwrite=True) as partial:
            np.savez(partial, **record)  # type: ignore[arg-type]

    def load(self, frame: int) -> Record:
        with np.load(self._path(frame), allow_pickle=False) as stored:
            return dict(stored)

    def remove(self) -> None:
        shutil.rmtree(self.folder)
