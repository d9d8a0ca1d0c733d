"""The four presets. docs/method.md explains each choice."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType

from fastecpr._options._settings import (
    FOURIER_STAGE,
    GENERAL_STAGE,
    HIO,
    NEAR_FIELD_STAGE,
    SCAN_STAGE,
    VOLUME_STAGE,
    Iteration,
    Projections,
    Runs,
    Scan,
    Schedules,
    Settings,
)
from fastecpr._options._stage import Damping, Denoising, Limits, Restart, Stage, Variances

_CDP = Stage(
    iterations=4,
    restart=Restart(noise_to_residual=4),
    denoiser=Denoising(network="small"),
    variances=Variances(beta=(0.04, 0.033)),
    messages=Damping(mu1=0.8, mu2=1, injection=0),
    limits=Limits(max_step=2.4, max_error=0.3, adaptive_step=True),
)
_CDP_LATER = _CDP.replace(
    iterations=1, restart=Restart(), beta=0.026, mu1=0.9, mu2=0.9, network="medium"
)
_OSF_SEARCH = Stage(
    iterations=200,
    averaged=8,
    restart=Restart(noise_to_contrast=0.7),
    denoiser=Denoising(network="search"),
    variances=Variances(beta=(0.32, 0.17), strong_reading_snr=4),
    messages=Damping(mu1=0.5, mu2=(0.12, 0.05), injection=0),
    limits=Limits(max_step=3),
)
_OSF_ANNEAL = _OSF_SEARCH.replace(
    iterations=200, averaged=30, restart=Restart(noise_to_contrast=0.4), beta=(0.32, 0.16)
)
_OSF_REFINE = Stage(
    iterations=50,
    averaged=16,
    restart=Restart(noise_to_residual=2),
    variances=Variances(beta=(0.2, 0.1)),
    messages=Damping(mu1=0.65, mu2=0.2),
    limits=Limits(max_step=2.4),
)
# The hologram network erases some faint detail that the readings show; a plain one restores it.
_HOLOGRAM_END = NEAR_FIELD_STAGE.replace(
    iterations=2, averaged=2, restart=Restart(), network="small", sigma_scale=0.7
)
# The paper's first noise is a complex SD of 70 in 255, so the denoiser sees 0.19 of white. CDP's
# start has no white to go by, and that is about 1.4 times its SD.
_PAPER = Stage(
    iterations=200,
    restart=Restart(noise_to_contrast=1.4),
    variances=Variances(beta=0.02, em_iterations=10, sigma_rule="remainder"),
    messages=Damping(mu1=0.3, mu2=0.075),
)
_PAPER_LATER = _PAPER.replace(restart=Restart(), em_iterations=0)
_ACCELERATED = Projections(acceleration=0.35)

_FAST_SETTINGS = Settings(
    stages=Schedules(
        cdp=(_CDP, _CDP_LATER),
        osf=(
            _OSF_SEARCH.replace(iterations=225, beta=(0.33, 0.22)),
            _OSF_REFINE.replace(iterations=25, averaged=10),
        ),
        general=(GENERAL_STAGE.replace(iterations=20, mu2=0.4, averaged=6),),
        near_field=(NEAR_FIELD_STAGE, NEAR_FIELD_STAGE.replace(iterations=2), _HOLOGRAM_END),
        ptychography=(SCAN_STAGE.replace(max_step=1.2),),
    ),
    projections=_ACCELERATED,
    hio=HIO(iterations=200),
    scan=Scan(max_modes=2, steps_in_pixel=4),
)
# Holograms and scans keep `fast`'s stages, since fewer fall below the plain methods.
_REALTIME_SETTINGS = _FAST_SETTINGS.replace(
    cdp_stages=[
        _CDP.replace(iterations=3, residual_heat=2.5, beta=0.03, mu1=0.9, sigma_scale=(1.2, 1))
    ],
    osf_stages=[
        _OSF_SEARCH.replace(iterations=90, beta=(0.33, 0.22)),
        _OSF_REFINE.replace(iterations=15, averaged=6, network="small"),
    ],
    general_stages=[GENERAL_STAGE.replace(iterations=12, mu2=0.5, averaged=3, network="small")],
    fourier_stages=[FOURIER_STAGE.replace(iterations=12)],
    volume_stages=[VOLUME_STAGE.replace(iterations=6, averaged=3)],
    hio_iterations=100,
)
_ACCURATE_SETTINGS = Settings(
    stages=Schedules(
        cdp=(_CDP, _CDP_LATER.replace(iterations=5, averaged=5, network="large")),
        osf=(
            _OSF_SEARCH.replace(iterations=150),
            *[_OSF_ANNEAL] * 3,
            _OSF_ANNEAL.replace(iterations=80, network="medium"),
            _OSF_REFINE.replace(iterations=30, averaged=12, network="large"),
        ),
        near_field=(
            NEAR_FIELD_STAGE,
            NEAR_FIELD_STAGE.replace(iterations=4),
            _HOLOGRAM_END.replace(network="medium"),
        ),
        fourier=(
            FOURIER_STAGE.replace(iterations=36),
            FOURIER_STAGE.replace(
                iterations=10, averaged=5, restart=Restart(), network="medium", sigma_scale=1.2
            ),
        ),
        volume=(VOLUME_STAGE.replace(iterations=36, averaged=16),),
        ptychography=(
            SCAN_STAGE.replace(iterations=46),
            SCAN_STAGE.replace(
                iterations=28, averaged=12, restart=Restart(), network="medium", sigma_scale=0.65
            ),
        ),
    ),
    projections=_ACCELERATED,
    runs=Runs(max_count=5),
)
_PAPER_SETTINGS = Settings(
    stages=Schedules(
        cdp=(_PAPER.replace(beta_above=((10, 0.025), (20, 0.035), (40, 0.045))),),
        osf=(
            _PAPER.replace(
                iterations=150, restart=Restart(noise_to_peak=0.19), beta=0.45, bank_sd=60
            ),
            _PAPER_LATER.replace(iterations=100, beta=0.35, bank_sd=40),
            _PAPER_LATER.replace(iterations=75, beta=0.25, bank_sd=20),
            _PAPER_LATER.replace(iterations=75, beta=0.2, bank_sd=10),
        ),
    ),
    iteration=Iteration(posterior="laplace", self_ensemble=False, merge_opposites=False),
    projections=Projections(max_iterations=1, random_start=True),
    hio=HIO(starts=50, start_iterations=50, iterations=1000, coarsest=1 << 30, finish=0),
    runs=Runs(max_count=3, vote=False),
)

PRESETS: Mapping[str, Settings] = MappingProxyType(
    {
        "realtime": _REALTIME_SETTINGS,
        "fast": _FAST_SETTINGS,
        "accurate": _ACCURATE_SETTINGS,
        "paper": _PAPER_SETTINGS,
    }
)


def resolve_preset(preset: str | Settings) -> Settings:
    """The settings that `preset` names or is."""
    if isinstance(preset, Settings):
        return preset
    if not isinstance(preset, str) or preset not in PRESETS:
        raise ValueError(f"unknown preset {preset!r}; choose from {list(PRESETS)}, or a Settings")
    return PRESETS[preset]
