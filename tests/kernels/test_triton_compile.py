"""What can be shown of the GPU path without running it: it compiles, and can be captured."""

import re
from types import SimpleNamespace

import kernel_checks
import pytest
import torch
from support import random_state
from torch.utils._python_dispatch import _get_current_dispatch_mode
from triton_harness import (
    Tape,
    TapeRecorder,
    compile_for,
    launches_to,
    needs_triton,
    specialisation,
)

from fastecpr import CDP, OSF, PRESETS, NearField
from fastecpr._driver import _engine
from fastecpr._driver._backends import Backend
from fastecpr._driver._engine import Problem
from fastecpr._experiments._catalogue import experiment_for
from fastecpr.denoisers import _models
from fastecpr.denoisers._choice import shipped_denoiser

pytestmark = needs_triton


@pytest.fixture(scope="module")
def triton_kernels():
    from fastecpr.kernels._gpu import _steps as _triton

    if not hasattr(_triton.programs.encode, "params"):
        pytest.skip("TRITON_INTERPRET is set, so nothing compiles")
    return _triton


@pytest.mark.parametrize(
    ("capability", "sizes"),
    # Triton specialises on integers that are 1 or a multiple of 16, so each kind gets a turn.
    [
        (80, {"channels": 3}),
        (90, {"height": 32, "width": 32, "count": 4096}),
        (120, {"frames": 1, "height": 1, "width": 1, "count": 1}),
    ],
)
@pytest.mark.parametrize("step", kernel_checks.STEPS)
def test_triton_compiles_to_a_cubin_without_float64(triton_kernels, step, capability, sizes):
    compiled = []

    def compile_instead(program, grid, arguments):
        compiled.append(compile_for(program, arguments, capability))

    with launches_to(compile_instead):
        step(triton_kernels, random_state(0, **sizes), torch.clone)
    assert compiled
    for kernel in compiled:
        assert kernel.asm["cubin"].startswith(b"\x7fELF")
        assert f".target sm_{capability}" in kernel.asm["ptx"]
        assert not re.findall(r"^.*\.f64.*$", kernel.asm["ptx"], re.MULTILINE)
        assert not re.findall(r"^\s*(?:atom|red)\.", kernel.asm["ptx"], re.MULTILINE)


@pytest.mark.parametrize("capability", [80, 90, 120])
def test_every_network_at_any_size_takes_the_same_few_programs(triton_kernels, capability):
    from fastecpr.denoisers import _triton_runtime

    launches = {}

    def note(program, _, arguments):
        launches[specialisation(program, arguments)] = program, arguments

    with launches_to(note):
        for number, name in enumerate(_models.SHIPPED):
            network = _models.network_from_onnx(_models.read_shipped(name))
            image = torch.zeros(1 + number % 3, network.channels, 1 + 7 * number, 48 - number)
            _triton_runtime.bind(network, image, torch.ones(len(image)), image.clone())()
    assert [name for name, _ in launches].count("convolve") == 1
    assert len(launches) <= 8
    for program, arguments in launches.values():
        assert ".f64" not in compile_for(program, arguments, capability).asm["ptx"]


@pytest.mark.parametrize("frames", [4, 400])
def test_the_overlap_programs_fill_a_gpu_with_frames_of_64(triton_kernels, frames):
    fields, probes = (torch.zeros(*n, 64, 64, dtype=torch.complex64) for n in ((frames, 1), (1,)))
    image, corners = torch.zeros(200, 200, dtype=torch.complex64), torch.zeros(frames, 2).int()
    grids = []
    with launches_to(lambda _, grid, __: grids.append(grid[0])):
        triton_kernels.overlap_image(fields, corners, probes, image)
        triton_kernels.overlap_probe(fields, corners, image, probes)
    # An H100 has 132 multiprocessors.
    assert min(grids) > 132


def test_a_slow_first_launch_is_logged_as_a_compilation(triton_kernels, monkeypatch, caplog):
    clock = [0.0]
    monkeypatch.setattr(triton_kernels, "time", SimpleNamespace(perf_counter=lambda: clock[-1]))
    monkeypatch.setattr(triton_kernels, "_launched", set())
    image = torch.ones(1, 2, 4, 4)
    with caplog.at_level("INFO", "fastecpr.compiler"), launches_to(lambda *_: clock.append(2.0)):
        for _ in range(2):
            triton_kernels.limit(image, torch.ones(1))
    assert caplog.messages == ["compiled limit in 2.0 s"]


def test_triton_checks_cover_every_program(triton_kernels):
    launched = set()
    with launches_to(lambda program, *_: launched.add(program.fn.__name__)):
        for step in kernel_checks.STEPS:
            step(triton_kernels, random_state(0), torch.clone)
    programs = vars(triton_kernels.programs).items()
    assert {name for name in launched if not name.startswith("every_operation")} == {
        name for name, value in programs if hasattr(value, "params") and name[0] != "_"
    }


@pytest.mark.parametrize(
    ("operator", "preset", "launches"),
    [
        (CDP.random((24, 40)), "fast", 6),
        (CDP.random((24, 40)), "paper", 6),
        (OSF((96, 99)), "fast", 5),
        (OSF((96, 99)), "paper", 5),
        (CDP.random((24, 40), domain="complex"), "fast", 6),
        (OSF((56, 56), support="auto", domain="complex"), "fast", 6),
        (NearField((24, 40), fresnel_numbers=[0.05, 0.1], delta_beta=5), "fast", 13),
    ],
)
def test_triton_iterations_are_capturable(triton_kernels, monkeypatch, operator, launches, preset):
    """Meta tensors hold no values, so a step that runs on them reads and branches on none."""
    from fastecpr.kernels._gpu import _convolutions as networks

    recorder = TapeRecorder()
    recorder.device = meta = torch.device("meta")
    monkeypatch.setattr(_engine, "recorder_for", lambda *_, **__: recorder)

    def run(_, step):
        if _get_current_dispatch_mode():
            return step()
        return recorder.tapes.append(Tape(step, False))

    monkeypatch.setattr(recorder, "run", run)
    # An engine computes this once, outside any step, and meta tensors cannot be computed on.
    monkeypatch.setattr(_engine.Withheld, "_predict_featureless", lambda _: None)
    denoiser = shipped_denoiser("medium", "triton")
    backend = Backend(meta, "triton", triton_kernels)
    problem = Problem(experiment_for(operator), operator, PRESETS[preset], denoiser, backend)
    _engine.Engine(problem, 2, 1, 1)

    iteration = recorder.tapes[0]
    counts = iteration.triton_launches()
    assert counts["convolve"] >= 16
    assert sum(counts[name] for name in counts if not hasattr(networks, name)) == launches
    for tape in recorder.tapes:
        for call in tape.work():
            tensors = [value for value in call.arguments if isinstance(value, torch.Tensor)]
            assert all(tensor.is_meta for tensor in tensors), (
                f"{call.function} copies from the host"
            )


def test_triton_harness_catches_a_read_on_the_host(triton_kernels):
    with pytest.raises(AssertionError, match="read on the host"):
        Tape(lambda: float(torch.ones(1)))
