"""What a solve does, and the presets. docs/method.md explains each choice."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Literal

# One value, or the first and last of a geometric ramp over a stage.
Ramp = float | tuple[float, float]


def ramp_ends(ramp: Ramp) -> tuple[float, float]:
    """The first and last value."""
    return (ramp, ramp) if isinstance(ramp, int | float) else ramp


def _require(owner: object, name: str, holds: bool, rule: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {rule}, not {getattr(owner, name)!r}")


def _require_counts(owner: object, least: int, *names: str) -> None:
    for name in names:
        value = getattr(owner, name)
        _require(owner, name, isinstance(value, int) and value >= least, f"an integer >= {least}")


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A run of EC iterations, each one denoiser call.

    A stage restarts from the image so far, plus noise whose SD is `heat` times that image's SD
    plus `residual_heat` times its residual. With both 0 it goes on where the last stage stopped.

    Attributes:
        beta: the denoiser's output variance, as a share of its input variance.
        mu1, mu2: damping towards the channel and towards the denoiser; 1 is none.
        damping: of z2, by injected noise (the paper's proposal) or by averaging.
        injection: the share of the prescribed noise SD that stochastic damping injects.
        sigma_scale: the denoiser is told this multiple of the tracked noise SD.
        max_step: how far z2 may overshoot the data: 2 is a reflection.
        averaged: the stage's image is the mean of this many last outputs.
        em_iterations: this many first iterations re-estimate v2 by EM, at 20 more calls each.
    """

    iterations: int
    heat: float = 0.0
    residual_heat: float = 0.0
    beta: Ramp
    mu1: float
    mu2: Ramp
    damping: Literal["stochastic", "deterministic"] = "stochastic"
    injection: float = 1.0
    sigma_scale: Ramp = 1.0
    max_step: float = math.inf
    averaged: int = 1
    em_iterations: int = 0

    def __post_init__(self) -> None:
        _require_counts(self, 1, "iterations", "averaged")
        _require_counts(self, 0, "em_iterations")
        for name in ("heat", "residual_heat", "injection"):
            _require(self, name, 0 <= getattr(self, name) < math.inf, "finite and not negative")
        _require(self, "beta", all(0 < b < 1 for b in ramp_ends(self.beta)), "in (0, 1)")
        for name in ("mu1", "mu2"):
            _require(
                self, name, all(0 < m <= 1 for m in ramp_ends(getattr(self, name))), "in (0, 1]"
            )
        _require(self, "sigma_scale", min(ramp_ends(self.sigma_scale)) > 0, "positive")
        _require(self, "max_step", self.max_step > 1, "above 1")
        known = self.damping in ("stochastic", "deterministic")
        _require(self, "damping", known, '"stochastic" or "deterministic"')

    @property
    def restarts(self) -> bool:
        """Whether the stage starts afresh from the image so far."""
        return self.heat > 0 or self.residual_heat > 0

    def replace(self, **changes: Any) -> Stage:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A preset. Change one with `PRESETS["fast"].replace(osf_runs=3)`.

    Attributes:
        cdp_stages, osf_stages: the iterations for each operator.
        posterior: the channel's moments: exact for the noise model, or Laplace's approximation.
        turns: show the denoiser the image mirrored or transposed differently in each iteration.
        cdp_projections: the most alternating projections that make CDP's start.
        osf_runs: independent runs, each from its own HIO start; the one that fits best is kept.
        hio_starts, hio_start_iterations: the random starts from which HIO keeps the best.
        hio_iterations: for that start, at each size up to the image's.
        hio_coarsest: the starts run at a reduced size, with no side shorter than this.
    """

    cdp_stages: tuple[Stage, ...]
    osf_stages: tuple[Stage, ...]
    posterior: Literal["exact", "laplace"] = "exact"
    turns: bool = True
    cdp_projections: int = 200
    osf_runs: int = 1
    hio_starts: int = 12
    hio_start_iterations: int = 300
    hio_iterations: int = 200
    hio_coarsest: int = 48

    def __post_init__(self) -> None:
        for name in ("cdp_stages", "osf_stages"):
            stages = tuple(getattr(self, name))
            object.__setattr__(self, name, stages)
            usable = bool(stages) and all(isinstance(s, Stage) for s in stages)
            _require(self, name, usable and stages[0].restarts, "Stages, the first with some heat")
        _require(self, "posterior", self.posterior in ("exact", "laplace"), '"exact" or "laplace"')
        _require_counts(self, 1, "cdp_projections", "osf_runs", "hio_starts", "hio_coarsest")
        _require_counts(self, 1, "hio_start_iterations", "hio_iterations")

    def replace(self, **changes: Any) -> Settings:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


_CDP = Stage(iterations=5, residual_heat=2.5, beta=0.04, mu1=0.8, mu2=0.9, averaged=3)
_OSF_SEARCH = Stage(
    iterations=190,
    heat=0.5,
    beta=(0.48, 0.3),
    mu1=0.5,
    mu2=(0.12, 0.05),
    injection=0,
    max_step=2.2,
    averaged=8,
)
_OSF_REFINE = Stage(
    iterations=60, residual_heat=2, beta=(0.2, 0.1), mu1=0.5, mu2=0.2, max_step=2.4, averaged=24
)
_PAPER = Stage(iterations=200, heat=1.0, beta=(0.045, 0.02), mu1=0.3, mu2=0.075, em_iterations=10)

PRESETS: Mapping[str, Settings] = MappingProxyType(
    {
        "fast": Settings(
            cdp_stages=(_CDP,),
            osf_stages=(_OSF_SEARCH, _OSF_REFINE),
        ),
        "accurate": Settings(
            cdp_stages=(_CDP.replace(iterations=24, mu1=0.6, beta=(0.04, 0.03), averaged=16),),
            osf_stages=(_OSF_SEARCH, _OSF_REFINE),
            osf_runs=4,
        ),
        "paper": Settings(
            cdp_stages=(_PAPER,),
            osf_stages=(_PAPER.replace(iterations=400, beta=(0.45, 0.2)),),
            posterior="laplace",
            turns=False,
            cdp_projections=1,
            osf_runs=3,
            hio_starts=50,
            hio_start_iterations=50,
            hio_iterations=1000,
            hio_coarsest=1 << 30,
        ),
    }
)


def resolve(preset: str | Settings) -> Settings:
    """The settings that `preset` names or is."""
    if isinstance(preset, Settings):
        return preset
    if not isinstance(preset, str) or preset not in PRESETS:
        raise ValueError(f"unknown preset {preset!r}; choose from {list(PRESETS)}, or a Settings")
    return PRESETS[preset]
