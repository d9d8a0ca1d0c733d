"""What an output records of its run, and what tells one run from another."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from fastecpr import PRESETS, __version__
from fastecpr._cli._frames import Frames
from fastecpr._cli._job import Job
from fastecpr._cli._parser import build_parser
from fastecpr._files._stored import Values

# Flags that change where or how fast a run goes, and not its images.
_INCIDENTAL = {"argv", "output", "overwrite", "plot", "resume", "scheduler", "threads", "workers"}


def _options(args: Namespace) -> dict[str, Any]:
    options = {name: value for name, value in vars(args).items() if name not in _INCIDENTAL}
    plain: dict[str, Any] = json.loads(json.dumps(options, default=str))
    return plain


def provenance(args: Namespace, paths: Sequence[Path]) -> dict[str, Any]:
    """All that is needed to repeat the run."""
    return {
        "program": "fastecpr",
        "version": __version__,
        "arguments": args.argv,
        "options": _options(args),
        "settings": dataclasses.asdict(PRESETS[args.preset]),
        "inputs": list(map(str, paths)),
    }


def _digest(facts: object, arrays: Iterable[Values | None], last: bytes = b"") -> str:
    digest = hashlib.sha256(json.dumps(facts).encode())
    for array in arrays:
        digest.update(b"none" if array is None else array.tobytes())
    digest.update(last)
    return digest.hexdigest()


def identities(
    run: Mapping[str, Any], job: Job, frames: Frames, arrays: Iterable[Values | None]
) -> dict[int, str]:
    """What must be the same for a run to be resumed, for each version of the journal.

    `arrays` are those that flags name. Version 2 leaves out the release and the options that were
    not given, so that a later release can finish the run.
    """
    defaults = _options(build_parser().parse_args(["reconstruct", "", "-o", ""]))
    given = {name: value for name, value in run["options"].items() if value != defaults[name]}
    facts = [sorted(given.items()), run["inputs"], frames.stack, frames.shape]
    found = {2: _digest(facts, (array for array in arrays if array is not None))}

    old = json.loads((resources.files(__package__) / "_version_1.json").read_text())
    if given.keys() <= set(old["options"]):
        old_run = {
            "program": "fastecpr",
            "version": "0.1.0",
            "options": {name: run["options"][name] for name in old["options"]},
            "settings": old["settings"][run["options"]["preset"]],
            "inputs": run["inputs"],
        }
        operator = job.operator.version_1_fingerprint()
        found[1] = _digest([old_run, frames.stack, frames.shape], (job.valid, job.dark), operator)
    return found
