"""`fastecpr info`: which back ends are used and why, and whether they agree."""

from __future__ import annotations

from argparse import Namespace
from importlib import metadata
from typing import NamedTuple

import torch

from fastecpr import CDP, OSF, BackendError, Solver, __version__, align, quality, simulate
from fastecpr._base._devices import cuda_obstacle
from fastecpr._cli._demo import photograph
from fastecpr._driver._backends import choose_backend
from fastecpr.denoisers._choice import choose_denoiser

_PACKAGES = ("torch", "numba", "triton", "onnxruntime-gpu", "onnxruntime", "tensorrt")
# Back ends round differently and draw different noise, which OSF's search amplifies.
_TOLERANCE_DB = {"CDP": 0.1, "OSF": 1.5}


class _Choice(NamedTuple):
    device: str
    kernels: str
    runtime: str


_CHOICES = {
    _Choice("cpu", "numba", "numba"): "compiled, for a CPU",
    _Choice("cpu", "numba", "onnxruntime"): "for a denoiser in an ONNX file",
    _Choice("cpu", "torch", "torch"): "the unfused reference",
    _Choice("cuda", "triton", "torch"): "one CUDA graph for a whole iteration",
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
        image = torch.zeros(1, 1, 32, 32, device=device)
        stream = torch.cuda.Stream(device).cuda_stream if device.type == "cuda" else None
        denoiser.bind(image, image.new_ones(1), 1, stream)
    except BackendError as error:
        return str(error)
    return None


def _check(choices: list[_Choice]) -> bool:
    """Solve the same frames on each back end, and compare with the first, which is the CPU's."""
    truth = photograph(64)
    agree = True
    for name, operator in (("CDP", CDP.random(truth.shape)), ("OSF", OSF(truth.shape))):
        y = simulate(truth, operator, alpha=4)
        expected = None
        for choice in choices:
            solver = Solver(
                operator,
                preset="fast",
                device=choice.device,
                kernels=choice.kernels,
                runtime=choice.runtime,
            )
            image, again = (solver(y, alpha=4).image for _ in range(2))
            psnr = quality(align(image, truth), truth, data_range=255).psnr
            expected = expected or psnr
            close = abs(psnr - expected) <= _TOLERANCE_DB[name]
            repeats = (image == again).all()
            verdict = "DIFFERS" if not close else "ok" if repeats else "DOES NOT REPEAT"
            agree &= verdict == "ok"
            print(f"  {name}  {' / '.join(choice):28} {psnr:6.2f} dB  {verdict}", flush=True)
    return agree


def run(args: Namespace) -> int:
    versions = {package: version for package in _PACKAGES if (version := _version(package))}
    print(f"fastecpr {__version__}, with " + ", ".join(map(" ".join, versions.items())))
    if {"onnxruntime", "onnxruntime-gpu"} <= versions.keys():
        print("warning: onnxruntime and onnxruntime-gpu conflict; uninstall both, and install one")
    print(f"CPU threads: {torch.get_num_threads()}")
    print(f"GPU: {'none' if cuda_obstacle() else torch.cuda.get_device_name()}")

    backend = choose_backend(None, "auto")
    runtime = choose_denoiser(None, "auto", backend.device).runtime
    default = _Choice(backend.device.type, backend.kernels_name, runtime)
    print("\ndevice / kernels / runtime")
    obstacles = {choice: _obstacle(choice) for choice in _CHOICES}
    for choice, obstacle in obstacles.items():
        status = "no" if obstacle else "in use" if choice == default else "usable"
        print(f"  {' / '.join(choice):28} {status}: {obstacle or _CHOICES[choice]}")
    if not args.check:
        return 0
    print("\nPSNR of the same measurements")
    return 0 if _check([choice for choice, obstacle in obstacles.items() if not obstacle]) else 1
