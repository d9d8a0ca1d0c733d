"""A whole solve as one ONNX graph, which is checked against the solver."""

from __future__ import annotations

import copy
import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor

from fastecpr import __version__
from fastecpr._api._module import SolverModule
from fastecpr._api._simulate import simulate
from fastecpr._api._solver import Solver
from fastecpr._physics._domain import with_phase_of
from fastecpr.denoisers import _onnx_runtime
from fastecpr.export._scenes import dead_leaves
from fastecpr.export._tracing import Traced

# The entry of the file's metadata that describes it.
_METADATA_KEY, _VERSION = "fastecpr.solve", 1
# A graph cannot wait for the projections to stall, so it takes this many.
_PROJECTIONS = {"nonnegative": 24, "complex": 64}
# The file is checked at these values of alpha, over the readings' RMS.
_NOISE_LEVELS = 0.05, 0.2


def _frames(
    module: SolverModule, seed: int, share: float, batch: int
) -> tuple[Tensor, list[Tensor]]:
    """Return generated images, and the module's inputs for them."""
    operator, axis = module._problem.operator, module._channel_axis
    rng, (height, width) = np.random.default_rng(seed), operator.shape
    scenes = [
        dead_leaves(rng, max(height, width, 64), 1 if axis is None else 3) for _ in range(batch)
    ]
    images = torch.from_numpy(np.stack(scenes)[..., :height, :width] / 255).float()
    images = images[:, 0] if axis is None else images.movedim(1, axis if -4 <= axis < 4 else -1)
    if operator.domain == "complex":
        images = torch.exp(-(0.2 + 0.5j) * images)
    if (inside := operator.support_mask) is not None:
        images = (
            images * inside if axis is None else (images.movedim(axis, 1) * inside).movedim(1, axis)
        )
    alpha = share * float(simulate(images, operator, channel_axis=axis).square().mean().sqrt())
    noise: dict[str, Any] = {"alpha": alpha, "poisson": module._noise_model == "poisson"}
    noise = {"noise_std": alpha / 2} if module._noise_model == "gaussian" else noise
    y = simulate(images, operator, channel_axis=axis, **noise)
    inputs = [y, y.new_full((batch,), alpha)]
    if module._problem.needs_search:
        init = (
            images
            + share * torch.from_numpy(rng.standard_normal(images.shape)).float() * images.abs()
        )
        inputs.append(torch.view_as_real(init) if init.is_complex() else init.clamp(min=0))
    return images, inputs


def _on_real_tensors(module: SolverModule) -> Callable[..., Tensor]:
    is_complex = module._problem.operator.domain == "complex"

    def solve(y: Tensor, alpha: Tensor, init: Tensor | None = None) -> Tensor:
        init = torch.view_as_complex(init) if is_complex and init is not None else init
        image: Tensor = module(y, alpha, init=init)
        return torch.view_as_real(image) if is_complex else image

    return solve


def _error(found: Tensor, truth: Tensor) -> float:
    if truth.is_complex():
        found = found if found.is_complex() else torch.view_as_complex(found)
        found = torch.stack(list(map(with_phase_of, found, truth)))
    return float((found - truth).abs().square().mean().sqrt())


def solve_as_onnx(
    source: Solver | SolverModule, batch: int, trace: Callable[..., onnx.ModelProto]
) -> tuple[bytes, float]:
    """Return the file, and the share by which its images' RMS error exceeds the source's.

    `trace` is given a module, its inputs and their names.
    """
    given = source.module() if isinstance(source, Solver) else source
    # A copy leaves the caller's module on its device, with its own count of projections.
    problem = given._problem
    module = copy.deepcopy(given, {id(problem): problem}).cpu().float().eval().requires_grad_(False)
    usual = _on_real_tensors(adaptive := copy.copy(module))
    adaptive.projections = None
    module.projections = module.projections or _PROJECTIONS[problem.operator.domain]
    inputs = _frames(module, 0, _NOISE_LEVELS[-1], batch)[1]
    names = ["y", "alpha", "init"][: len(inputs)]
    try:
        graph = trace(Traced(_on_real_tensors(module), inputs).eval(), tuple(inputs), names)
    except (ValueError, RuntimeError) as error:
        reason = str(error.__cause__ or error).strip().splitlines()[0]
        raise ValueError(
            f"this solve cannot be exported ({reason}); an operator or a denoiser of yours must "
            "use only torch operations, and not branch on their values"
        ) from error
    facts = {"version": _VERSION, "fastecpr": __version__, "operator": repr(problem.operator)}
    onnx.helper.set_model_props(graph, {_METADATA_KEY: json.dumps(facts)})
    content = graph.SerializeToString()

    session = _onnx_runtime.open_session(content, [(_onnx_runtime.CPU, {})], threads=1)
    excesses = []
    for seed, share in enumerate(_NOISE_LEVELS, 1):
        truth, (y, alpha, *init) = _frames(module, seed, share, batch)
        feeds = {
            name: x.contiguous().numpy() for name, x in zip(names, (y, alpha, *init), strict=True)
        }
        found = torch.from_numpy(session.run(None, feeds)[0])
        expected = usual(y, alpha, *init)
        errors = [_error(expected, truth)]
        if isinstance(source, Solver):
            start = (
                None
                if not init
                else torch.view_as_complex(init[0])
                if truth.is_complex()
                else init[0]
            )
            with warnings.catch_warnings(action="ignore"):
                began = source._solve(y, alpha=alpha, init=start, seed=0, began=0)
            errors.append(_error(began.image, truth))
        excesses.append(_error(found, truth) / min(errors) - 1)
    return content, float(np.max([*excesses, 0]))
