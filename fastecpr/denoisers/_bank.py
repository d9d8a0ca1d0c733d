"""Blind denoisers, each for a range of noise."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fastecpr.denoisers._models import CHECKPOINT_SUFFIXES

Member = Callable[[Tensor, Tensor], Any] | str | os.PathLike[str]

_PAPER_LIMITS = 10, 20, 40, math.inf


def grey_levels(noisy: Tensor, sigma: Tensor) -> Tensor:
    """Each frame's sigma in 255ths of its brightest pixel, less what the noise adds to that."""
    return 255 * sigma / torch.maximum(noisy.flatten(1).amax(1) - 3 * sigma, sigma).clamp(min=1e-30)


class Bank:
    """Denoisers that are not told sigma, of which the solver picks one for each call.

    Args:
        members: by the largest noise SD that each is for, in 255ths of the image's brightest
            pixel; the last also takes any larger. Each is a DnCNN checkpoint, an ONNX file, or a
            function `(image, sigma) -> image`.
    """

    def __init__(self, members: Mapping[float, Member]) -> None:
        limits = list(members) if isinstance(members, Mapping) else []
        if not limits or not all(isinstance(sd, int | float) and sd > 0 for sd in limits):
            raise ValueError("a Bank takes {largest noise SD: denoiser}, as in {10: a, 60: b}")
        self.limits = tuple(sorted(limits))
        self.members = tuple(members[limit] for limit in self.limits)

    @classmethod
    def from_folder(cls, folder: str | os.PathLike[str]) -> Bank:
        """DnCNN checkpoints whose names, or whose subfolders' names, end in their largest SD.

        Four of them hand over at the paper's 10, 20 and 40, or sooner if their names say so.
        """
        found: dict[float, Member] = {}
        for path in sorted([*Path(folder).glob("[!.]*"), *Path(folder).glob("[!.]*/[!.]*")]):
            if path.suffix.lower() not in CHECKPOINT_SUFFIXES:
                continue
            name = path.stem if path.parent == Path(folder) else path.parent.name
            numbers = re.findall(r"\d+(?:\.\d+)?", name)
            if not numbers or float(numbers[-1]) in found:
                raise ValueError(
                    f"{path} does not name a noise range of its own; name each checkpoint, or its "
                    "folder, like sd-0-30, and keep one for each range"
                )
            found[float(numbers[-1])] = path
        if not found:
            raise ValueError(f"{folder} holds no .pt or .pth checkpoint; check the path")
        if len(found) == len(_PAPER_LIMITS):
            pairs = zip(sorted(found), _PAPER_LIMITS, strict=True)
            found = {min(named, paper): found[named] for named, paper in pairs}
        return cls(found)
