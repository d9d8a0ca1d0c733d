"""The course of a scan's calibration: what is settled before its solve, and what after it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch

from fastecpr._base._findings import Finding
from fastecpr._data._flat import flattened
from fastecpr._data._frame import Frame
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Session
from fastecpr._experiments._scans import _geometry, _screening
from fastecpr._experiments._scans._geometry import Trials, scan_of
from fastecpr._experiments._scans._model import Review, ScanModel
from fastecpr._experiments._scans._parallax import Parallax
from fastecpr._experiments._scans._probe import is_in_corners
from fastecpr._noise._estimation import Noise, from_counts
from fastecpr._physics._spectrum import blur

_LEAST_FRAMES = 18
# Counts are not Poisson's if their variance is this multiple of that.
_OVERDISPERSED = 1.25
# Other stages are tried if this share of the withheld frames' signal is left unexplained, and that
# is not lost in the score's own error.
_DOUBT = 0.015
# Below this share, a turn or a mirror that the parallax showed is doubted too.
_LOST = 0.7
# The drifts that take longer to learn than the image does.
_SLOW = frozenset({"positions", "probe"})
# Solves go on while each removes this share of the residual.
_STILL_FALLING = 0.03
_MOST_ROUNDS = 3
# A rough solve under a slip that is a few frames off may fit this much worse than a full one.
_SLIP_ALLOWANCE = 1.1


def _with_noise(frame: Frame, scan: ScanModel) -> tuple[ScanModel, Noise | None]:
    y = frame.y[0]
    noise = frame.noise or from_counts(y[int(scan.frames_in_use[len(scan.frames_in_use) // 2])])
    if frame.noise or noise is None:
        return scan, noise
    excess, coherence = _screening.dispersion(y, 4 * noise.variance)
    if excess < _OVERDISPERSED:
        return scan, noise
    evidence = (
        f"the counts vary {excess:.2g} times as much as Poisson's, as if one particle made several"
    )
    scan = scan._with(excess=excess, coherence=coherence).noting(
        Finding("not-poisson", "found", evidence)
    )
    return scan, noise._replace(variance=noise.variance * excess)


def prepared(frame: Frame, scan: ScanModel) -> Frame:
    """The background stays in the readings, since the sweeps add it to their prediction."""
    y, source = frame.y[0], frame.source
    has_any = ((y.amax((1, 2)) > -1) | (y.amin((1, 2)) < -1)).cpu()
    scan = scan.using(scan.frames_in_use[has_any])
    background = source.background
    if background is None and source.raw.background is not None:
        background = y.new_zeros(()).expand_as(frame.y)
    is_far = scan.transfer is None
    if scan.calibrates and is_far and background is None and (offset := _screening.find_offset(y)):
        _screening.subtract(y, offset)
        evidence = f"an offset of {offset * source.scale**2:.4g} in every reading is subtracted"
        scan = scan.noting(Finding("offset", "mended", evidence, "--dark gives it exactly"))
    scan, noise = _with_noise(frame, scan)
    if scan.flat is not None:
        for chunk in _screening.chunks(y):
            chunk.copy_(flattened(chunk, scan.flat.roll([-at for at in source.center], (0, 1))))
    if (
        scan.calibrates
        and is_far
        and (tilts := _screening.find_tilts(y, scan.positions)) is not None
    ):
        evidence = (
            f"the pattern drifts by up to {float(tilts.norm(dim=1).max()):.2g} pixels as the scan "
            "moves. That is taken to be the instrument's, so the phase lacks any such bowl"
        )
        scan = scan._with(tilts=tilts).noting(Finding("pattern-drift", "mended", evidence))
    if scan.calibrates and is_far and scan.probes is not None and is_in_corners(scan.probes):
        evidence = "the probe was given with its middle in the corners, and is centred"
        scan = scan._with(probes=torch.fft.fftshift(scan.probes, (1, 2)))
        scan = scan.noting(Finding("probe-guess", "mended", evidence))
    pattern, known = _screening.mean_pattern(y, scan.tilts)
    # A guess of the probe should not have the detector's gaps.
    filled = blur(pattern, 2) / blur(known.to(pattern), 2).clamp(min=1e-3)
    pattern = torch.where(known, pattern, filled.clamp(min=0))
    if background is not None:
        background = background[0].mean(0) if background.stride(1) else background[0, 0]
        pattern = (pattern - background).clamp(min=1e-6 * float(pattern.mean()))
    scan = scan._with(mean_pattern=pattern, background=background)
    return replace(frame, fitted=scan, noise=noise, alone=True)


def _parallax(frame: Frame) -> Parallax:
    scan = scan_of(frame)
    pattern = scan.mean_pattern + (0 if scan.background is None else scan.background)
    return Parallax(frame.y[0], pattern, scan.positions, scan.tilts, scan.transfer is None)


def with_geometry(frame: Frame, session: Session) -> Frame:
    """With what the parallax shows of the stage."""
    scan = scan_of(frame)
    is_open = scan.calibrates and scan.found_stage is None and frame.init is None
    if not is_open or len(scan.frames_in_use) < _LEAST_FRAMES:
        return frame
    frame = replace(frame, fitted=scan._with(parallax=_parallax(frame).matrix()))
    stage = _geometry.first_stage(frame, session)
    return frame if stage is None else _geometry.restaged(frame, stage)


def _proposals(
    start: Frame, outcome: Outcome, session: Session, tried: set[str]
) -> Iterator[Frame]:
    """Other models that may predict better, the likeliest first. Each kind is `tried` once."""
    scan, found, score = scan_of(start), scan_of(outcome.frame), outcome.score
    assert score is not None

    def changed(**changes: object) -> Frame:
        return replace(start, fitted=scan._with(**changes))

    def is_new(kind: str) -> bool:
        was_tried = kind in tried
        tried.add(kind)
        return not was_tried

    # The flux comes first, since trials mean little while it varies.
    if "flux" in found.review.kinds[:1] and is_new("flux"):
        yield changed(learnt=scan.learnt | {"flux"})
    is_far_off = not score.is_beyond_doubt
    if score.shows_an_object and score.explained < 1 - max(_DOUBT, score.error / 2):
        for slip in _parallax(start).slips() if is_far_off and is_new("slip") else ():
            rough = session.rehearse(_geometry.in_step(start, slip), _geometry.SWEEPS)
            if rough.residual < outcome.residual * _SLIP_ALLOWANCE:
                yield _geometry.in_step(start, _geometry.placed_exactly(slip, start, rough))
        defocus = None if is_far_off else found.defocus
        trials = Trials(changed(flux=found.flux, defocus=defocus), session)
        if scan.stage is None and is_new("stage"):
            stage = _geometry.better_stage(trials, is_far_off, score.explained < _LOST)
            yield from [] if stage is None else [_geometry.restaged(start, stage)]
        variants: list[dict[str, object]] = []
        if is_far_off and scan.probes is not None and scan.refines_probe and is_new("guess"):
            variants.append({"probes": None, "has_guess": False})
        is_open = scan.background is None and scan.transfer is None and is_new("background")
        halo = _screening.steady_halo(start.y[0], outcome.noise.variance) if is_open else None
        if halo is not None:
            rest = (scan.mean_pattern - halo).clamp(min=0)
            learnt = scan.learnt | {"background"}
            variants.append({"background": halo, "mean_pattern": rest, "learnt": learnt})
        for changes in variants:
            if _geometry.helps(trials.of(trials.scan._with(**changes)), trials.at(_geometry.SAME)):
                yield changed(**changes)
    for kind in filter(is_new, found.review.kinds):
        yield changed(learnt=scan.learnt | {kind})


def _prolonged(outcome: Outcome, session: Session) -> Outcome:
    """Solve again from the probe and the positions that were found, while that helps."""
    for _ in range(_MOST_ROUNDS):
        found = scan_of(outcome.frame)._with(is_focused=True)
        again = session.solve(replace(outcome.frame, fitted=found, init=None))
        if session.tally.stopped or not again.residual < outcome.residual:
            break
        outcome, before = again, outcome
        if outcome.residual > (1 - _STILL_FALLING) * before.residual:
            break
    return outcome


def _solved(frame: Frame, session: Session) -> Outcome:
    outcome = session.solve(frame)
    return _prolonged(outcome, session) if scan_of(frame).learnt & _SLOW else outcome


def _without_outliers(start: Frame, review: Review) -> Frame:
    scan, y = scan_of(start), start.y[0]
    if review.readings:
        y.view(-1)[torch.tensor(review.readings, device=y.device)] = -1
        evidence = f"{len(review.readings)} readings far above their prediction are left out"
        scan = scan.noting(Finding("hot-pixels", "mended", evidence))
    if review.frames:
        frames = torch.tensor(review.frames, device="cpu")
        evidence = f"frames {_screening.listed(frames)} do not fit the others, and are left out"
        scan = scan.using(scan.frames_in_use[~torch.isin(scan.frames_in_use, frames)])
        scan = scan.noting(Finding("bad-frames", "mended", evidence))
    return replace(start, fitted=scan)


def settled(start: Frame, outcome: Outcome, session: Session) -> Outcome:
    """The outcome of `start`, or that of a model that predicts the withheld frames better."""
    start = replace(start, init=None)
    tried: set[str] = set()
    for _ in range(2 * _MOST_ROUNDS if scan_of(start).calibrates else 0):
        if session.tally.stopped or (score := outcome.score) is None:
            break
        review = scan_of(outcome.frame).review
        if review.frames or review.readings:
            start = _without_outliers(start, review)
            outcome = _solved(start, session)
            continue
        # A probe that has not settled passes for drifts, so it is given as long as they would be.
        if (
            _SLOW & set(review.kinds[:1])
            and not scan_of(outcome.frame).is_focused
            and "longer" not in tried
        ):
            tried.add("longer")
            outcome = _prolonged(outcome, session)
            continue
        for frame in _proposals(start, outcome, session, tried):
            if _geometry.helps(other := _solved(frame, session), outcome):
                # A large fault may have hidden others.
                if other.score and 1 - other.score.explained < (1 - score.explained) / 2:
                    tried &= {"stage"} if frame.resizing is not start.resizing else set()
                start, outcome = frame, other
                break
        else:
            break
    return outcome


def findings(stated: ScanModel, found: ScanModel) -> Iterator[Finding]:
    """What was corrected."""
    yield from found.findings
    if found.found_stage is not None and stated.stage is None:
        yield _geometry.stage_finding(found.found_stage)
    if "flux" in found.learnt and found.flux is not None:
        spread = float(found.flux[found.frames_in_use].std())
        yield Finding("flux", "found", f"the flux varies by {spread:.1%} from frame to frame")
    if "positions" in found.learnt and not stated.refines_positions:
        yield Finding("positions", "found", "the positions are off, and were refined")
    if "probe" in found.learnt:
        yield Finding("probe-change", "found", "the probe changes in the course of the scan")
    if not found.has_guess:
        yield Finding("probe-guess", "mended", "the frames are predicted better without the guess")
    if "background" in found.learnt:
        yield Finding("background", "found", "the background is uneven, and was fitted")
