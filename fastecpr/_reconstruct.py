"""The one-call form of the solver."""

from __future__ import annotations

import hashlib
import os
import threading
from collections.abc import Hashable

import torch

from fastecpr import _settings
from fastecpr._arrays import Array
from fastecpr._denoisers import DenoiserLike
from fastecpr._operators import CDP, OSF, Operator, require_operator
from fastecpr._result import Callback, Result
from fastecpr._settings import Settings
from fastecpr._solver import Solver

_KEPT_SOLVERS = 4
_solvers: dict[Hashable, Solver] = {}
_lock = threading.Lock()


def _operator_key(operator: Operator) -> Hashable:
    """By value, so that an equal operator made anew for each call still finds its solver."""
    digest = hashlib.sha256()
    for tensor in (operator._support, operator._codes if isinstance(operator, CDP) else None):
        digest.update(b"none" if tensor is None else tensor.contiguous().numpy().data)
    finds_support = isinstance(operator, OSF) and operator._finds_support
    return operator.shape, operator.measurement_shape, finds_support, digest.digest()


def _denoiser_key(denoiser: DenoiserLike) -> Hashable:
    if isinstance(denoiser, str | os.PathLike) and os.path.isfile(denoiser):
        status = os.stat(denoiser)
        return os.path.abspath(denoiser), status.st_mtime_ns, status.st_size
    # The kept solver holds the function, so no other object can come to have its id.
    return id(denoiser)


def reconstruct(
    y: Array,
    operator: Operator,
    *,
    preset: str | Settings = "accurate",
    denoiser: DenoiserLike = None,
    channel_axis: int | None = None,
    device: str | torch.device | None = None,
    threads: int | None = None,
    kernels: str = "auto",
    runtime: str = "auto",
    alpha: Array | None = None,
    noise_std: Array | None = None,
    valid: Array | None = None,
    init: Array | None = None,
    seed: int = 0,
    callback: Callback | None = None,
    spread: int = 0,
) -> Result:
    """Recover the image from y = |Ax| + noise; the arguments are those of `Solver` and its call.

    The last few solvers are kept, so repeated calls do not pay the set-up again.
    """
    require_operator(operator)
    settings = _settings.resolve(preset)
    choices = settings, channel_axis, device, threads, kernels, runtime
    key = _operator_key(operator), _denoiser_key(denoiser), repr(choices)
    with _lock:
        solver = _solvers.pop(key, None)
    solver = solver or Solver(
        operator,
        preset=settings,
        denoiser=denoiser,
        channel_axis=channel_axis,
        device=device,
        threads=threads,
        kernels=kernels,
        runtime=runtime,
    )
    with _lock:
        _solvers[key] = solver
        if len(_solvers) > _KEPT_SOLVERS:
            del _solvers[next(iter(_solvers))]
    return solver(
        y,
        alpha=alpha,
        noise_std=noise_std,
        valid=valid,
        init=init,
        seed=seed,
        callback=callback,
        spread=spread,
    )
