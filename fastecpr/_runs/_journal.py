"""The finished frames of a stack, kept beside the output until it is whole."""

from __future__ import annotations

import contextlib
import glob
import itertools
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastecpr._base._output import remove_leftovers, replacing
from fastecpr._files._writers import Record

_VERSION = 2
_MANIFEST = "run.json"
_FRAME = re.compile(r"(\d{7,})\.npz")
_NOTE = re.compile(r"(\d{7,})\.json")
_NOTE_VERSION = 1
_PARTIAL = re.compile(r"\.(\d{7,}|run)\.[0-9a-f]{8}\.partial\.(npz|json)")
# What every version keeps of a frame.
_NEEDED = {"image", "error", "notes", "converged", "diverged", "center"}


def _manifest(folder: Path) -> dict[str, Any] | None:
    """None unless it is one of ours: a user's folder may hold a file of the same name."""
    try:
        content = json.loads((folder / _MANIFEST).read_text())
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(content, dict) or type(content.get("version")) is not int:
        return None
    return content if re.fullmatch("[0-9a-f]{64}", str(content.get("run"))) else None


def _folder_for(output: Path) -> Path:
    """That of an unfinished run, or else the first name that is free."""
    usual = output.with_name(f"{output.name}.frames")
    others = sorted(usual.parent.glob(f"{glob.escape(usual.name)}-[0-9]*"))
    if (ours := next(filter(_manifest, [usual, *others]), None)) is not None:
        return ours
    numbered = (usual.with_name(f"{usual.name}-{number}") for number in itertools.count(2))
    names = itertools.chain([usual], numbered)
    return next(name for name in names if not name.exists() and not name.is_symlink())


class Journal:
    """A folder with one .npz for each frame. A file is there whole or not at all."""

    def __init__(self, output: Path, run: Mapping[int, str], resume: bool, overwrite: bool) -> None:
        """`run` identifies the inputs and options, by version, so that two runs are never mixed."""
        self.folder = _folder_for(output)
        manifest = _manifest(self.folder)
        if manifest and resume:
            if run.get(manifest["version"]) != manifest["run"]:
                raise ValueError(
                    f"{self.folder} is from other inputs, options or a later release; repeat that "
                    "run's command, or "
                    + ("leave out --resume" if overwrite else "replace --resume with --overwrite")
                    + " to start again"
                )
            return
        if manifest and not overwrite:
            raise FileExistsError(
                f"{self.folder} holds an unfinished run; give --resume, or --overwrite to drop it"
            )
        self._drop_frames()
        self.folder.mkdir(exist_ok=True)
        with replacing(self.folder / _MANIFEST, overwrite=True) as partial:
            partial.write_text(json.dumps({"version": _VERSION, "run": run[_VERSION]}))

    def path(self, frame: int) -> Path:
        return self.folder / f"{frame:07d}.npz"

    def numbers(self) -> list[int]:
        """Of the frames that have a file."""
        names = (_FRAME.fullmatch(path.name) for path in self.folder.iterdir())
        return sorted(int(name[1]) for name in names if name)

    def save(self, frame: int, record: Record) -> None:
        with replacing(self.path(frame), overwrite=True) as partial:
            np.savez(partial, **record)  # type: ignore[arg-type]

    def find(self, frame: int) -> Record | None:
        """None if the frame's file is not there, or is damaged."""
        try:
            with self.path(frame).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                record = dict(stored)
        except Exception:  # Zip, zlib and NumPy each have their own ways to fail.
            return None
        whole = record.keys() >= _NEEDED and all(isinstance(x, np.ndarray) for x in record.values())
        return record if whole else None

    def load(self, frame: int) -> Record:
        if (record := self.find(frame)) is None:
            raise OSError(f"{self.path(frame)} is missing or damaged")
        return record

    def note(self, frame: int, content: Mapping[str, Any]) -> None:
        """Keep what describes this frame and those after it, where no input file does."""
        with replacing(self.path(frame).with_suffix(".json"), overwrite=True) as partial:
            partial.write_text(json.dumps({"version": _NOTE_VERSION, **content}))

    def notes(self) -> dict[int, dict[str, Any]]:
        """Return them by the first frame that each describes."""
        names = filter(None, (_NOTE.fullmatch(path.name) for path in self.folder.iterdir()))
        notes = {int(name[1]): json.loads((self.folder / name[0]).read_text()) for name in names}
        if any(note["version"] > _NOTE_VERSION for note in notes.values()):
            raise ValueError(
                f"{self.folder} is from a later release; upgrade fastecpr to finish it"
            )
        return notes

    def _drop_frames(self) -> None:
        for path in list(self.folder.glob("*")):
            if any(kind.fullmatch(path.name) for kind in (_FRAME, _NOTE, _PARTIAL)):
                path.unlink()

    def remove(self, output: Path) -> None:
        """Only what a run writes. The folder stays if someone has put anything else in it."""
        self._drop_frames()
        (self.folder / _MANIFEST).unlink()
        with contextlib.suppress(OSError):
            self.folder.rmdir()
        remove_leftovers(output)
