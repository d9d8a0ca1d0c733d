"""What a solve does. docs/method.md explains each choice."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from fastecpr._options._groups import Group, Grouped, with_flat_names
from fastecpr._options._stage import Damping, Denoising, Limits, Restart, Stage, Variances

KERNELS = ("auto", "llvm", "triton", "torch")
RUNTIMES = ("auto", "llvm", "onnxruntime", "tensorrt", "torch", "triton")
# The names that back ends had in earlier releases.
RENAMED = {"numba": "llvm"}

GENERAL_STAGE = Stage(
    iterations=40,
    averaged=8,
    restart=Restart(noise_to_contrast=1),
    variances=Variances(beta="monte-carlo"),
    messages=Damping(mu1=0.5, mu2=0.25),
    limits=Limits(adaptive_step=True),
)

NEAR_FIELD_STAGE = Stage(
    iterations=7,
    restart=Restart(noise_to_contrast=0.2),
    denoiser=Denoising(network="hologram", sigma_scale=1.3),
    variances=Variances(beta=0.1),
    messages=Damping(mu1=0.85, mu2=0.7, injection=0),
    limits=Limits(max_step=2),
)
SCAN_STAGE = Stage(
    iterations=16,
    restart=Restart(noise_to_residual=0.1),
    denoiser=Denoising(network="small", sigma_scale=(1.2, 0.5)),
    variances=Variances(beta=0.05),
    messages=Damping(mu1=1, mu2=0.7, injection=0),
    limits=Limits(max_step=1.1),
)
FOURIER_STAGE = SCAN_STAGE.replace(iterations=16, sigma_scale=(2.5, 1.2))

VOLUME_STAGE = Stage(
    iterations=15,
    averaged=6,
    restart=Restart(noise_to_residual=2),
    denoiser=Denoising(network="crystal", sigma_scale=(3.0, 1.2)),
    variances=Variances(beta=0.05),
    messages=Damping(mu1=0.65, mu2=0.2),
    limits=Limits(max_step=2.4),
)


@dataclass(frozen=True, kw_only=True)
class Schedules(Group):
    """The stages for each kind of problem. A flat name ends in `_stages`, as `cdp_stages`.

    Attributes:
        cdp: for phase retrieval from coded patterns.
        osf: for phase retrieval from an oversampled pattern.
        general: for a `LinearOperator`, a `LinearSolver`, or a channel that keeps the phase.
        near_field: for holograms. Beta is for one, and is divided by their number.
        ptychography: for scans.
        fourier: for Fourier ptychography.
        volume: for an oversampled pattern of three sides.
    """

    cdp: tuple[Stage, ...]
    osf: tuple[Stage, ...]
    general: tuple[Stage, ...] = (GENERAL_STAGE,)
    near_field: tuple[Stage, ...] = (NEAR_FIELD_STAGE,)
    ptychography: tuple[Stage, ...] = (SCAN_STAGE,)
    fourier: tuple[Stage, ...] = (FOURIER_STAGE,)
    volume: tuple[Stage, ...] = (VOLUME_STAGE,)

    def __post_init__(self) -> None:
        for name, given in list(vars(self).items()):
            stages = tuple(given)
            object.__setattr__(self, name, stages)
            usable = bool(stages) and all(isinstance(stage, Stage) for stage in stages)
            rule = "Stages, the first with some heat (restart noise)"
            self._require(name, usable and stages[0].restarts, rule)


@dataclass(frozen=True, kw_only=True)
class Iteration(Group):
    """What holds in every stage.

    Attributes:
        posterior: the channel's moments: exact for the noise model, or Laplace's approximation.
        self_ensemble: show the denoiser the image mirrored or transposed differently in each
            iteration. Flat name: `turns`.
        merge_opposites: OSF's y(k) and y(-k) become one reading, which halves the work.
    """

    posterior: Literal["exact", "laplace"] = "exact"
    self_ensemble: bool = True
    merge_opposites: bool = True

    def __post_init__(self) -> None:
        self._require("posterior", self.posterior in ("exact", "laplace"), '"exact" or "laplace"')


@dataclass(frozen=True, kw_only=True)
class Projections(Group):
    """The start by alternating projections, which CDP uses.

    Attributes:
        max_iterations: they end sooner if they stall. Flat name: `cdp_projections`.
        random_start: begin at a random image, not a constant one. Flat name: `cdp_random_start`.
        acceleration: each goes on by this share of the last move, and overshoots by as much.
    """

    max_iterations: int = 200
    random_start: bool = False
    acceleration: float = 0.0

    def __post_init__(self) -> None:
        self._require_counts(1, "max_iterations")
        self._require("acceleration", 0 <= self.acceleration < 0.5, "in [0, 0.5)")


@dataclass(frozen=True, kw_only=True)
class HIO(Group):
    """The start by HIO, which OSF uses. A flat name begins with `hio_`, as `hio_starts`.

    Attributes:
        starts: how many random ones.
        start_iterations: in their first round.
        iterations: in each later round, for which the best third doubles in size.
        coarsest: the short side of the first round's images, if that is a reduction.
        finish: iterations of HIO from the result, tried only where y shows no noise.
    """

    starts: int = 48
    start_iterations: int = 200
    iterations: int = 100
    coarsest: int = 16
    finish: int = 1500

    def __post_init__(self) -> None:
        self._require_counts(1, "starts", "start_iterations", "iterations", "coarsest")
        self._require_counts(0, "finish")


@dataclass(frozen=True, kw_only=True)
class Runs(Group):
    """Independent runs, for a problem with false solutions, as OSF has.

    Attributes:
        max_count: each is from its own start. Flat name: `osf_runs`.
        vote: runs end where the stages restart, and vote on one image; they stop early once one
            agrees with the best. Each later restart is from the vote of the stages since. If not,
            all runs go through every stage, and the best fit wins. Flat name: `osf_vote`.
    """

    max_count: int = 1
    vote: bool = True

    def __post_init__(self) -> None:
        self._require_counts(1, "max_count")


@dataclass(frozen=True, kw_only=True)
class Scan(Group):
    """The sweeps over a scan's frames. A flat name begins with `scan_`, as `scan_momentum`.

    Attributes:
        max_modes: the most that the probe is given, unless the operator says how many.
        sweeps_for_modes: how long new modes have to show that they help.
        momentum: of the image and the probe from one sweep to the next.
        steps_in_pixel: positions are rounded to these, so that frames can share a shifted probe.
    """

    max_modes: int = 5
    sweeps_for_modes: int = 18
    momentum: float = 0.8
    steps_in_pixel: int = 8

    def __post_init__(self) -> None:
        self._require_counts(1, "max_modes", "sweeps_for_modes", "steps_in_pixel")
        self._require("momentum", 0 <= self.momentum < 1, "in [0, 1)")


@with_flat_names(
    {
        "stages": Schedules,
        "iteration": Iteration,
        "projections": Projections,
        "hio": HIO,
        "runs": Runs,
        "scan": Scan,
    },
    {f"stages.{name}": f"{name}_stages" for name in Schedules.__dataclass_fields__}
    | {f"hio.{name}": f"hio_{name}" for name in HIO.__dataclass_fields__}
    | {f"scan.{name}": f"scan_{name}" for name in Scan.__dataclass_fields__}
    | {
        "iteration.self_ensemble": "turns",
        "projections.max_iterations": "cdp_projections",
        "projections.random_start": "cdp_random_start",
        "runs.max_count": "osf_runs",
        "runs.vote": "osf_vote",
    },
)
@dataclass(frozen=True, init=False)
class Settings(Grouped):
    """A preset. Its groups are in `fastecpr.options`.

    Each field of a group can also be given, read and replaced by its flat name, so
    `fast.replace(runs=Runs(max_count=3))` and `fast.replace(osf_runs=3)` are the same.

    Attributes:
        stages: the iterations for each kind of problem.
        iteration: what holds in every stage.
        projections: CDP's start.
        hio: OSF's start.
        runs: OSF's independent runs.
        scan: ptychography's sweeps.
    """

    stages: Schedules
    iteration: Iteration
    projections: Projections
    hio: HIO
    runs: Runs
    scan: Scan = Scan()

    def __init__(
        self,
        *,
        stages: Schedules | None = None,
        iteration: Iteration | None = None,
        projections: Projections | None = None,
        hio: HIO | None = None,
        runs: Runs | None = None,
        scan: Scan | None = None,
        **flat: Any,
    ) -> None:
        groups = stages, iteration, projections, hio, runs, scan
        self._set_groups(dict(zip(self._groups, groups, strict=True)), flat)
