"""Plan the solves of a scan whose frames are still arriving.

Each goes on from the last image and probe with a few sweeps. Other geometries are tried once a
third of the frames are there, so those trials end before the scan does. Drifts are tried last.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from fastecpr._base._findings import Finding
from fastecpr._data._cleaning import Learnt
from fastecpr._experiments._scans._loading import in_pixels
from fastecpr._experiments._scans._model import SAME
from fastecpr._experiments._scans._operator import Ptychography, Scope
from fastecpr._experiments._scans._parameters import LEAST_FRAMES
from fastecpr._files._stored import Values

# The trials of other geometries hold until the scan has so many times as many frames.
_GROWTH = 3
# A solve takes this share of the preset's sweeps, or else the share of its frames that are new. The
# last one takes so many times the latter.
_LEAST_SHARE, _SHARE_FOR_NEW_FRAMES = 0.25, 1.5
# This share of the frames is reserved, up to about so many. Those near the rim are not withheld.
_RESERVED_SHARE, _MOST_RESERVED = 1 / 7, 40
_GOLDEN = (5**0.5 - 1) / 2
# The prior's bias adds up over a long chain of solves. So previews go on from the same image until
# the scan has grown by this factor.
_ANCHORS_APART = 1.1
# A few sweeps cannot learn these anew, so a scan that has any ends with a solve from the start.
_DRIFTS = {"flux", "out-of-step", "positions", "probe-change"}
# A solve that is given the probe and the stage does not make these findings again.
_SETTLED = {"probe-guess", "stage"}

_Solved = tuple[Ptychography, Mapping[str, Any]]


class GrowingScan:
    """The `Growth` of scans. Each begins from the probe and the stage that the last one found."""

    def __init__(self, stated: Ptychography, basis: Values | None) -> None:
        self._stated = self._known = self._operator = stated
        self._basis = basis
        self.begin(None)

    def begin(self, planned: int | None) -> None:
        self._planned = planned
        # The operator and the fields of the last solve, and of that from which previews go on.
        self._last: _Solved | None = None
        self._anchor: _Solved | None = None
        self._halo: torch.Tensor | None = None
        # How many frames there were when other geometries were last tried, and what that settled.
        self._reviewed = 0
        self._findings: dict[str, Finding] = {}
        self._has_failed = self._drifts = self._is_last = False

    def _is_review_due(self, count: int) -> bool:
        """Without a planned end, or while the verdict fails, one is due at each doubling."""
        if self._planned and self._reviewed < self._planned // _GROWTH <= count:
            return True
        is_open = self._has_failed or not self._planned
        return is_open and count >= 2 * max(self._reviewed, LEAST_FRAMES)

    def _placed(self, count: int, places: Mapping[int, Any]) -> tuple[Ptychography, list[int]]:
        """Return the operator of the first frames, and those that are beyond any overlap."""
        known, window = self._known, self._known.measurement_shape[1:]
        if not places:
            part = known._with(monitor=None if known.monitor is None else known.monitor[:count])
            return part._moved_to(known.positions[:count], on_same_grid=True), []
        numbers = [number for number in places if number < count]
        if len({len(places[number]) for number in numbers}) > 1:
            raise ValueError("some positions are in pixels and some in metres; give one kind")
        own = in_pixels(np.array([places[n] for n in numbers]), known.pixel_size, self._basis)
        middle = np.median(own, 0)
        positions = np.tile(middle, (count, 1))
        positions[numbers] = own
        is_far = (abs(positions - middle) > np.multiply(count, window)).any(1)
        positions[is_far] = middle
        return known._moved_to(positions), np.flatnonzero(is_far).tolist()

    def problem(
        self, count: int, places: Mapping[int, Any], is_last: bool
    ) -> tuple[Ptychography, Values | None, list[int]] | None:
        if count < LEAST_FRAMES and not is_last:
            return None
        (operator, left_out), init = self._placed(count, places), None
        is_reviewed = self._reviewed >= count // _GROWTH
        is_preview = not (is_last or self._is_review_due(count))
        reserve = _reserve(count, self._planned)
        scope = Scope(not is_preview, not is_preview, reserve=None if is_last else reserve)
        # A probe that has been fitted under a wrong model would mislead the trials of others.
        if self._last is not None and (is_preview or not (self._has_failed or self._drifts)):
            before, fields = self._anchor if is_preview and self._anchor else self._last
            seen = len(before.positions)
            new = (1 - seen / count) * (1 if is_preview else _SHARE_FOR_NEW_FRAMES)
            tries_geometry = not (is_preview or (is_last and is_reviewed))
            # A fit that is left rough would be doubted, and trials cost more than its sweeps do.
            share = 1 if tries_geometry else min(max(_LEAST_SHARE, new), 1)
            scope = Scope(
                tries_geometry,
                is_last,
                seen,
                fields["residual"],
                share,
                reserve,
                halo=self._halo,
            )
            modes = operator.modes or (None if tries_geometry else len(fields["probe"]))
            operator = _as_found(operator, fields)._with(modes=modes)
            init = _moved(
                fields["image"], (before._middle - operator._middle).numpy(), operator.shape
            )
        scope = scope._replace(keeps_reserve=not is_last)
        halves = operator._wants_halves and is_last
        self._operator, self._is_last = operator._with(_scope=scope, _wants_halves=halves), is_last
        return self._operator, init, left_out

    def solved(self, fields: Mapping[str, Any], learnt: Learnt | None) -> Mapping[str, Any]:
        operator, diagnosis = self._operator, fields["diagnosis"]
        count, self._has_failed = len(operator.positions), bool(fields["failed"])
        own = {each.code: each for each in diagnosis if each.code in _SETTLED}
        self._findings = (self._findings if operator._scope.seen else {}) | own
        if operator._scope.tries_geometry:
            self._reviewed = count
            self._drifts = operator.refines_positions or any(x.code in _DRIFTS for x in diagnosis)
            # A part of the scan shows an orientation, but a turn or a scale only roughly.
            self._drifts |= "stage" in own and bool((fields["stage"] % 1).any())
        self._halo = learnt.parameters if learnt else None
        is_usable = fields["denoiser_calls"] and not fields["diverged"]
        self._last = (operator, fields) if is_usable else None
        has_grown = not self._anchor or count >= _ANCHORS_APART * len(self._anchor[0].positions)
        if has_grown or operator._scope.tries_geometry or not is_usable:
            self._anchor = self._last
        if self._has_failed:
            # The probe or the stage may have changed since the last scan.
            self._known = self._stated
        elif self._is_last:
            self._known = _as_found(self._stated, fields)._with(stage=_stage_in(fields))
        earlier = (each for code, each in self._findings.items() if code not in own)
        shown = {**fields, "diagnosis": (*earlier, *diagnosis)}
        if count < len(planned := self._stated.positions.numpy()) == self._planned:
            # The image so far is shown in its place, within that of the whole scan.
            place = (operator._middle - self._stated._middle).round().numpy(), self._stated.shape
            shown |= {name: _moved(fields[name], *place) for name in ("image", "start", "support")}
            shown["positions"] = np.vstack([fields["positions"], planned[count:]])
            shown["flux"] = np.hstack([fields["flux"], np.ones(len(planned) - count)])
        return shown


def _reserve(count: int, planned: int | None) -> torch.Tensor:
    """Return the frames that only the last solve uses, so that they can test its image.

    Further frames do not change the choice, and it has no period that a raster could share.
    """
    numbers = np.arange(count)
    share = np.minimum(_RESERVED_SHARE, _MOST_RESERVED / (planned or 2 * numbers + 1))
    return torch.from_numpy(np.flatnonzero((numbers + 1) * _GOLDEN % 1 < share))


def _stage_in(fields: Mapping[str, Any]) -> torch.Tensor:
    return torch.tensor(fields["stage"], device="cpu")


def _as_found(operator: Ptychography, fields: Mapping[str, Any]) -> Ptychography:
    """Return the operator with a result's probe, and with its stage if another was found."""
    probes = torch.tensor(fields["probe"], dtype=torch.complex128, device="cpu")
    stage = _stage_in(fields)
    return operator._with(
        probes=probes, stage=operator.stage if torch.equal(stage, SAME) else stage
    )


def _moved(image: Values, shift: Values, shape: tuple[int, ...]) -> Values:
    """Return the image in another shape, with its middle `shift` pixels from the new middle."""
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy import ndimage

    offset = np.subtract(image.shape, shape) / 2 - shift
    whole = np.rint(offset).astype(int)
    if not np.allclose(whole, offset):
        spectrum = ndimage.fourier_shift(np.fft.fft2(image), whole - offset)
        image = np.fft.ifft2(spectrum).astype(image.dtype)
    rows, columns = (
        (np.arange(new) + first).clip(0, old - 1)
        for new, old, first in zip(shape, image.shape, whole, strict=True)
    )
    return np.asarray(image[rows[:, None], columns])
