"""Choose each frame's best run, and say whether it reached the noise floor."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import where_frames
from fastecpr._base._findings import Finding
from fastecpr._data._frame import Frame
from fastecpr._driver._runner import Rivals, Run, Runner
from fastecpr._noise._estimation import Noise, from_counts
from fastecpr._noise._score import Score, score

# Where no readings were withheld, a fit is far off at this many noise SDs and this share of y.
_FAR_SDS, _FAR_SHARE = 2, 0.15
# A residual above this share of y is more than a denoiser's bias.
_MOST_BIAS = 0.05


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
    # Of the withheld readings, from the last solve that withheld any.
    score: Score | None = None
    plain_image: Callable[[], Tensor] | None = None
    # The result's figures that only some experiments have, by name.
    figures: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    spread: Tensor | None = None

    @property
    def relative_residual(self) -> float:
        """As a share of the readings' RMS."""
        return self.residual / self.rms

    @property
    def failed(self) -> bool:
        return any(finding.kind == "failure" for finding in self.findings)

    @property
    def predicts(self) -> bool:
        """Whether the withheld readings bear the image out, or else a fit that is not far off."""
        if self.score is not None:
            return self.score.passes
        most = max(_FAR_SDS * self.noise.variance**0.5, _FAR_SHARE * self.rms)
        return not self.diverged and (self.converged or self.residual <= most)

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
        runner.engine.is_spoilt = True
        start = starts[0].to(runner.power.device)
        residuals = torch.where(diverged, runner.readings.residual(start).cpu(), residuals)
    outcomes = []
    for index, (winner, lost) in enumerate(zip(winners.tolist(), diverged.tolist(), strict=True)):
        run = runs[winner]
        frame, image, support = runner.readings.finished(
            runner.frames[index], (starts[0] if lost else run.image)[index], run.support[index]
        )
        noise, is_judged = runner.readings.noises[index], runner.checks and not lost
        sample = runner.readings.sample(frame, index, run.prediction[index]) if is_judged else None
        found = sample and score(sample, noise)
        if sample and found and not found.passes:
            found = score(*runner.readings.second_look(frame, index, sample))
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
                noise=noise,
                score=found,
                plain_image=runner.readings.plain_image,
                denoiser_calls=runner.tally.calls,
                converged=bool(run.at_noise_floor[index]) and (found is None or found.passes),
                diverged=lost,
            )
        )
    return outcomes


def _without_bias(runner: Runner, run: Run) -> Run:
    """On noise-free data the denoiser leaves a bias, which the start's method may remove."""
    is_searched = runner.engine.problem.needs_search
    if not (is_searched and any(runner.shows_no_noise)) or runner.tally.stopped:
        return run
    may_be_exact = run.residual < _MOST_BIAS * runner.power.sqrt()
    shown = zip(runner.shows_no_noise, runner.frames, strict=True)
    may_be_exact &= may_be_exact.new_tensor(
        [none and not from_counts(f.source.y) for none, f in shown]
    )
    if not may_be_exact.any():
        return run
    runner.engine.state.support.copy_(run.support)
    if (fit := runner.engine.start.exact_fit(run.image)) is None:
        return run
    image, spare_share = fit
    residual = runner.readings.residual(image)
    # Symmetrised data hides its noise, so the fit must be far better than overfitting gives.
    better = (2 * residual < spare_share.sqrt() * run.residual) & may_be_exact
    at_floor = better & runner.readings.at_noise_floor(image, residual)
    return run._replace(
        image=where_frames(better, image, run.image),
        residual=torch.where(better, residual, run.residual),
        at_noise_floor=run.at_noise_floor | at_floor,
    )
