"""The one-call form of the solver."""

from __future__ import annotations

import functools
import os
from collections.abc import Hashable
from pathlib import Path
from typing import cast

import torch

from fastecpr._api._assembly import Callback
from fastecpr._api._result import Result
from fastecpr._api._solver import Solver
from fastecpr._base._arrays import Array
from fastecpr._base._memory import kept
from fastecpr._data._cleaning import Center
from fastecpr._files._measurement import Measurement
from fastecpr._options._detector import Detector
from fastecpr._options._presets import resolve_preset
from fastecpr._options._settings import Settings
from fastecpr._physics._deepinv import is_physics
from fastecpr._physics._identity import fingerprint
from fastecpr._physics._model import Model
from fastecpr._physics._operator import Operator, require_operator
from fastecpr.channels import Channel
from fastecpr.denoisers._choice import DenoiserLike


def _denoiser_key(denoiser: DenoiserLike) -> Hashable:
    if isinstance(denoiser, str | os.PathLike) and os.path.isfile(denoiser):
        status = os.stat(denoiser)
        return os.path.abspath(denoiser), status.st_mtime_ns, status.st_size
    if isinstance(denoiser, str | os.PathLike) and os.path.isdir(denoiser):
        files = sorted([*Path(denoiser).glob("*"), *Path(denoiser).glob("*/*")])
        return tuple(_denoiser_key(file) for file in files if file.is_file())
    # The kept solver holds the function, so no other object can come to have its id.
    return id(denoiser)


def reconstruct(
    y: Array | Measurement,
    operator: Operator | None = None,
    *,
    preset: str | Settings = "accurate",
    denoiser: DenoiserLike = None,
    channel: Channel | None = None,
    channel_axis: int | None = None,
    device: str | torch.device | None = None,
    threads: int | None = None,
    kernels: str = "auto",
    runtime: str = "auto",
    alpha: Array | None = None,
    noise_std: Array | None = None,
    valid: Array | None = None,
    center: Center = None,
    init: Array | None = None,
    data_range: float | None = None,
    seed: int = 0,
    callback: Callback | None = None,
    spread: int = 0,
    detector: Detector | None = None,
    timeout: float | None = None,
) -> Result:
    """Recover the image from y = |Ax| + noise; the arguments are those of `Solver` and its call.

    A `Measurement` brings its own operator.
    The last few solvers are kept, so repeated calls do not pay the set-up again.
    """
    if isinstance(y, Measurement) and operator is None:
        operator, channel_axis = y.operator, -1 if y._setup.channels else None
    operator = cast(Operator, operator) if is_physics(operator) else require_operator(operator)
    settings = resolve_preset(preset)
    choices = repr((channel_axis, device, threads, kernels, runtime))
    ours = type(channel).__module__ == Channel.__module__
    parts = _denoiser_key(denoiser), fingerprint(channel) if ours else id(channel)
    # A user's operator may hold more than its attributes show.
    identity = (
        is_physics(operator) or fingerprint(operator),
        isinstance(operator, Model) or id(operator),
    )
    key = identity, settings, parts, choices
    build = functools.partial(
        Solver,
        operator,
        preset=settings,
        denoiser=denoiser,
        channel=channel,
        channel_axis=channel_axis,
        device=device,
        threads=threads,
        kernels=kernels,
        runtime=runtime,
    )
    return kept(key, build)(
        y,
        alpha=alpha,
        noise_std=noise_std,
        valid=valid,
        center=center,
        init=init,
        data_range=data_range,
        seed=seed,
        callback=callback,
        spread=spread,
        detector=detector,
        timeout=timeout,
    )
