"""What a scan's solve learns beside its image."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from fastecpr._data._frame import Frame, Parameters
from fastecpr._experiments._scans._model import SAME, Restaged, ScanMap

# One frame in so many is withheld, up to the second number; and none of a scan under the third.
_WITHHELD_ONE_IN, _MOST_WITHHELD, LEAST_FRAMES = 9, 24, 18


class Review(NamedTuple):
    """What a solve's misfit calls for."""

    # Kinds of `Drifts`, the most promising first.
    kinds: tuple[str, ...] = ()
    # The numbers of frames that fit hardly better than the mean frame would.
    frames: tuple[int, ...] = ()
    # The places, in all the frames, of single readings far above their prediction.
    readings: tuple[int, ...] = ()


@dataclass(frozen=True)
class ScanParameters(Parameters):
    """In the solver's units. The operator holds the probes and the positions."""

    operator: ScanMap
    # The numbers of the frames that are in use, and of those among them that are withheld.
    frames: Tensor
    withheld: Tensor
    # From -1 for the scan's first frame to 1 for its last.
    times: Tensor
    # The mean intensity without the background, and that background.
    mean_pattern: Tensor
    background: Tensor | None
    # The number of modes, or None to add them while they help.
    modes: int | None
    refines_probe: bool
    # Whether a solve looks for what else its readings call for, and what it has found.
    reviews: bool
    review: Review = field(default_factory=Review)
    # The kinds of `Drifts` that the sweeps learn.
    learnt: frozenset[str] = frozenset()
    # The matrix from the stated positions to the operator's.
    stage: Tensor = SAME
    # The matrix from a step of the positions to the move of a shadow on the detector.
    parallax: Tensor | None = None
    # For each frame: its light over the mean, and how far its pattern has moved, in pixels.
    flux: Tensor | None = None
    tilts: Tensor | None = None
    # Whether the probes are a solve's, and so need no search for their defocus.
    is_focused: bool = False
    # The step at which that search ended in a solve of nearly the same model.
    defocus: int | None = None
    # The counts' variance over Poisson's, and the sum of their correlations with their neighbours.
    excess: float = 1.0
    coherence: float = 1.0
    # The Fourier ring correlation, if it was asked for.
    # These are the `Scope`'s of a growing scan.
    seen: int = 0
    reserve: Tensor | None = None
    keeps_reserve: bool = False
    # The values from which the solve began, and from which a candidate therefore begins too.
    initial: ScanParameters | None = None

    @property
    def mean_frame(self) -> Tensor:
        """The mean intensity with its background."""
        return self.mean_pattern + (0 if self.background is None else self.background)

    def using(self, frames: Tensor) -> ScanParameters:
        """Return them with only these frames in use, and with some of those withheld."""
        is_reserved = None if self.reserve is None else torch.isin(frames, self.reserve)
        withheld = frames[_spread_out(self.operator.positions[frames], is_reserved)]
        if is_reserved is not None and self.keeps_reserve:
            frames = frames[~is_reserved | torch.isin(frames, withheld)]
        return replace(self, frames=frames, withheld=withheld)

    def of_frames(self, frames: Tensor) -> ScanParameters:
        """Return those of the smaller scan of only these frames."""
        flux, tilts = (None if each is None else each[frames] for each in (self.flux, self.tilts))
        small = replace(
            self,
            operator=self.operator.of_frames(frames),
            times=self.times[frames],
            flux=flux,
            tilts=tilts,
            reserve=None,
            keeps_reserve=False,
        )
        return small.using(torch.arange(len(frames), device="cpu"))

    def restaged(self, matrix: Tensor) -> ScanParameters:
        """Return them with the positions times this matrix."""
        parallax = None if self.parallax is None else self.parallax @ torch.linalg.inv(matrix)
        return replace(
            self,
            operator=self.operator.restaged(matrix),
            stage=matrix @ self.stage,
            parallax=parallax,
        )


def _spread_out(places: Tensor, may_be: Tensor | None) -> Tensor:
    """Return which to withhold: far apart, and away from the rim, so that others light them."""
    from_middle = (places - places.mean(0)).norm(dim=1)
    inner: Tensor = from_middle.argsort(stable=True)[: len(places) * 3 // 5]
    inner = inner if may_be is None else inner[may_be[inner]]
    if len(places) < LEAST_FRAMES or not len(inner):
        return inner[:0]
    chosen, apart = [0], torch.full_like(from_middle[inner], math.inf)
    while len(chosen) < min(len(places) // _WITHHELD_ONE_IN, _MOST_WITHHELD, len(inner)):
        apart = apart.minimum((places[inner] - places[inner[chosen[-1]]]).norm(dim=1))
        chosen.append(int(apart.argmax()))
    return inner[chosen]


def scan_of(frame: Frame) -> ScanParameters:
    return cast(ScanParameters, frame.parameters)


def restaged(frame: Frame, matrix: Tensor) -> Frame:
    """Return the frame with its positions times this matrix, to be shown on the stated axes."""
    scan = scan_of(frame).restaged(matrix)
    return replace(
        frame, parameters=scan, resizing=Restaged(frame.stated, scan.operator.bare(), scan.stage)
    )
