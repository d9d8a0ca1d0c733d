"""`fastecpr info`: which back ends are used and why, and whether they agree."""

from __future__ import annotations

import platform
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata, util
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from fastecpr import CDP, OSF, BackendError, LinearOperator, Solver, __version__, quality, simulate
from fastecpr._base._devices import cuda_obstacle
from fastecpr._base._output import check_writable, free_name, replacing
from fastecpr._cli._examples import Example, as_picture, example, photograph, transparent
from fastecpr._driver._backends import choose_backend
from fastecpr._files._stored import Values
from fastecpr.denoisers._choice import choose_denoiser

_SIDE = 32
# Back ends round differently and draw different noise, which OSF's search amplifies.
_TOLERANCE_DB = {"OSF": 1.5, "OSF, a volume": 2}
_USUAL_TOLERANCE_DB = 0.4
_PACKAGES = ("torch", "numpy", "llvmlite", "triton", "onnxruntime-gpu", "onnxruntime", "tensorrt")


def _examples() -> dict[str, Example]:
    coded = example("cdp", _SIDE)
    forward, adjoint = coded.operator.forward, coded.operator.adjoint
    field = 100 * transparent(photograph(_SIDE))
    return {
        "CDP": coded,
        "complex CDP": Example(field, CDP.random(field.shape, domain="complex"), 4),
        "OSF": example("osf", _SIDE),
        "OSF, a volume": example("bragg", 5 * _SIDE // 2),
        "NearField": example("nearfield", 2 * _SIDE),
        "FourierPtychography": example("fourier", 2 * _SIDE),
        "Ptychography": example("ptychography", 2 * _SIDE),
        "LinearOperator": coded._replace(operator=LinearOperator(field.shape, forward, adjoint)),
    }


class _Trial(NamedTuple):
    psnr: float
    seconds: float
    # Whether a seed repeats the image.
    repeats: bool
    # How many of the last solve's steps were replays.
    replayed: int


def _trial(case: Example, y: Values, choice: Mapping[str, Any]) -> _Trial:
    solver = Solver(case.guess or case.operator, preset="fast", **choice)
    images = []
    # The first solve runs as it is, the second is recorded, and the third is replayed.
    for _ in range(2 if choice["kernels"] == "torch" and choice["device"] == "cpu" else 3):
        began, before = time.perf_counter(), solver._engines.replayed
        images.append(solver(y, alpha=case.alpha).image)
        seconds = time.perf_counter() - began
    repeats = all(np.array_equal(images[0], image) for image in images)
    replayed, truth = solver._engines.replayed - before, as_picture(case.truth, case)
    # A search now and then ends in a mix of twins on any back end, so the better of two counts.
    if isinstance(case.operator, OSF):
        images.append(solver(y, alpha=case.alpha, seed=1).image)
    psnr = max(quality(as_picture(each, case), truth, data_range=255).psnr for each in images[-2:])
    return _Trial(psnr, seconds, repeats, replayed)


def compare(choices: Sequence[Mapping[str, Any]]) -> Iterator[tuple[str, bool]]:
    """A line for each operator on each back end, and whether it is like the first, the CPU's."""
    for name, case in _examples().items():
        y = simulate(case.truth, case.operator, alpha=case.alpha)
        expected = None
        for choice in choices:
            label = f"  {name:19} {' / '.join(choice.values()):32}"
            try:
                with warnings.catch_warnings(action="ignore"):
                    psnr, seconds, repeats, replayed = _trial(case, y, choice)
            except Exception as error:  # Whatever goes wrong belongs in the report.
                yield f"{label} FAILS: {error!r}", False
                continue
            expected = expected or psnr
            close = abs(psnr - expected) <= _TOLERANCE_DB.get(name, _USUAL_TOLERANCE_DB)
            verdict = "DIFFERS" if not close else "ok" if repeats else "DOES NOT REPEAT"
            if choice["device"] == "cuda" and not replayed:
                verdict = "DOES NOT REPLAY"
            figures = f"{psnr:6.2f} dB {1e3 * seconds:7.0f} ms {replayed:4} replayed"
            yield f"{label} {figures}  {verdict}", verdict == "ok"


class _Choice(NamedTuple):
    device: str
    kernels: str
    runtime: str


_CHOICES = {
    _Choice("cpu", "llvm", "llvm"): "compiled, for a CPU",
    _Choice("cpu", "llvm", "onnxruntime"): "for a denoiser in an ONNX file",
    _Choice("cpu", "torch", "torch"): "the unfused reference",
    _Choice("cuda", "triton", "triton"): "compiled, for a GPU",
    _Choice("cuda", "triton", "torch"): "with cuDNN's convolutions, for a DnCNN",
    _Choice("cuda", "torch", "torch"): "unfused, where Triton cannot run",
    _Choice("cuda", "triton", "onnxruntime"): "two CUDA graphs around the denoiser",
    _Choice("cuda", "triton", "tensorrt"): "two CUDA graphs around the denoiser",
}


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _obstacle(choice: _Choice) -> str | None:
    """Found by opening the back end: a provider can be listed and still not load."""
    try:
        device = choose_backend(choice.device, choice.kernels).device
        denoiser = choose_denoiser(None, choice.runtime, device)
        if choice.runtime == "tensorrt":
            # Opening this one would build an engine, which takes minutes.
            missing = 'TensorRT is not installed; run `pip install "tensorrt<11"`'
            return None if util.find_spec("tensorrt") else missing
        image = torch.zeros(1, 1, 32, 32, device=device)
        stream = torch.cuda.Stream(device).cuda_stream if device.type == "cuda" else None
        denoiser.bind(image, image.new_ones(1), 1, stream)
    except BackendError as error:
        return str(error)
    return None


def _gpus() -> str:
    if cuda_obstacle():
        return "none"
    numbers = range(torch.cuda.device_count())
    names = (
        f"{torch.cuda.get_device_name(n)} {torch.cuda.get_device_capability(n)}" for n in numbers
    )
    return f"{', '.join(names)}, with CUDA {torch.version.cuda}"


def run(args: Namespace) -> int:
    lines = []

    def show(line: str) -> None:
        print(line, flush=True)
        lines.append(line)

    report = args.output or free_name(Path("fastecpr-check.txt"))
    if args.check:
        check_writable(report, args.overwrite)
    versions = {package: version for package in _PACKAGES if (version := _version(package))}
    show(f"fastecpr {__version__}, with " + ", ".join(map(" ".join, versions.items())))
    if {"onnxruntime", "onnxruntime-gpu"} <= versions.keys():
        show("warning: onnxruntime and onnxruntime-gpu conflict; uninstall both, and install one")
    show(f"Python {platform.python_version()} on {platform.platform()}")
    show(f"CPU threads: {torch.get_num_threads()}")
    show(f"GPU: {_gpus()}")

    backend = choose_backend(None, "auto")
    runtime = choose_denoiser(None, "auto", backend.device).runtime
    default = _Choice(backend.device.type, backend.kernels_name, runtime)
    show("\ndevice / kernels / runtime")
    obstacles = {choice: _obstacle(choice) for choice in _CHOICES}
    for choice, obstacle in obstacles.items():
        status = "no" if obstacle else "in use" if choice == default else "usable"
        show(f"  {' / '.join(choice):28} {status}: {obstacle or _CHOICES[choice]}")
    if not args.check:
        return 0
    show("\nPSNR of the same measurements, and a warm solve's time and replayed steps")
    usable = [choice._asdict() for choice, obstacle in obstacles.items() if not obstacle]
    agree = True
    for line, is_good in compare(usable):
        show(line)
        agree &= is_good
    with replacing(report, args.overwrite) as partial:
        partial.write_text("\n".join(lines) + "\n")
    print(f"\nAll of this is in {report}, to attach to a bug report.")
    return 0 if agree else 1
