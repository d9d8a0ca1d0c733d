"""Choose each frame's best run, and say whether it reached the noise floor."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import where_frames
from fastecpr._base._findings import Finding
from fastecpr._data._frame import Frame
from fastecpr._driver._runner import Rivals, Run, Runner
from fastecpr._noise._estimation import Noise

_FAILED_SDS, _FAILED_SHARE = 2, 0.15


@dataclass(frozen=True)
class Outcome:
    """What became of one frame, in the solver's units and layout."""

    frame: Frame
    image: Tensor
    start: Tensor
    support: Tensor
    residual: float
    # Of the readings.
    rms: float
    # The most by which a reading exceeds its prediction.
    excess: float
    noise: Noise
    # Whether the noise was fitted to the residual, which it then cannot judge.
    noise_is_fitted: bool
    denoiser_calls: int
    converged: bool
    diverged: bool
    rivals: Rivals | None = None
    failed: bool = False
    # The result's figures that only some experiments have, by name.
    figures: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    spread: Tensor | None = None

    @property
    def relative_residual(self) -> float:
        """As a share of the readings' RMS."""
        return self.residual / self.rms

    @property
    def is_far_off(self) -> bool:
        """Whether the residual is large beside both the noise and the readings."""
        return self.residual > max(_FAILED_SDS * self.noise.variance**0.5, _FAILED_SHARE * self.rms)

    def with_findings(self, findings: Iterable[Finding]) -> Outcome:
        """A copy that has these too."""
        return replace(self, findings=(*self.findings, *findings))


def judge(runner: Runner, runs: Sequence[Run]) -> list[Outcome]:
    """For each frame, the run that fits best; or the first start, if they all diverged."""
    runs = [_without_bias(runner, run) for run in runs]
    *parts, power = runner.beside_frames([*itertools.chain(*runs), runner.power])
    size = len(Run._fields)
    runs = [Run(*parts[first : first + size]) for first in range(0, len(parts), size)]
    residuals, winners = torch.stack([run.residual for run in runs]).cpu().min(0)
    diverged = residuals.isinf()
    starts = [run.start.nan_to_num(0, 0, 0) for run in runs]
    if diverged.any():
        start = starts[0].to(runner.power.device)
        residuals = torch.where(diverged, runner.readings.residual(start).cpu(), residuals)
    outcomes = []
    for index, (winner, lost) in enumerate(zip(winners.tolist(), diverged.tolist(), strict=True)):
        run = runs[winner]
        frame, image, support = runner.readings.finished(
            runner.frames[index], (starts[0] if lost else run.image)[index], run.support[index]
        )
        outcomes.append(
            Outcome(
                frame=frame,
                excess=float(run.excess[index]),
                noise_is_fitted=runner.readings.is_fitted(index),
                rivals=runner.rivals[index],
                image=image,
                start=starts[winner][index],
                support=support,
                residual=float(residuals[index]),
                rms=float(power[index]) ** 0.5,
                noise=runner.readings.noises[index],
                denoiser_calls=runner.tally.calls,
                converged=bool(run.at_noise_floor[index]),
                diverged=lost,
            )
        )
    return [
        replace(o, failed=not o.converged and (o.diverged or o.is_far_off or o.noise_is_fitted))
        for o in outcomes
    ]


def _without_bias(runner: Runner, run: Run) -> Run:
    """On noise-free data the denoiser leaves a bias, which the start's method may remove."""
    if not any(runner.shows_no_noise) or runner.tally.stopped:
        return run
    runner.engine.state.support.copy_(run.support)
    if (fit := runner.engine.start.exact_fit(run.image)) is None:
        return run
    image, spare_share = fit
    residual = runner.readings.residual(image)
    # Symmetrised data hides its noise, so the fit must be far better than overfitting gives.
    better = (2 * residual < spare_share.sqrt() * run.residual) & run.residual.isfinite()
    better &= better.new_tensor(runner.shows_no_noise)
    at_floor = better & runner.readings.at_noise_floor(image, residual)
    return run._replace(
        image=where_frames(better, image, run.image),
        residual=torch.where(better, residual, run.residual),
        at_noise_floor=run.at_noise_floor | at_floor,
    )
