"""The public interface on an emulated second device: `pytest -k emulated`."""

import gc
import io
import itertools
import pickle
import runpy
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import torch
import tqdm
from commands import CODED, coded_frames, run
from emulated_gpu import BrokenRule, EmulatedGPU, Placing
from support import brief, photograph, psnr
from triton_harness import needs_triton

import fastecpr
from benchmarks.quality._leds import stack
from benchmarks.quality._mishaps import MISHAPS, Beamline
from benchmarks.quality._scans import scan
from benchmarks.quality._specimens import Scale, at_scale, holograms
from benchmarks.quality.crystals import Condition, peak
from benchmarks.quality.objects import isolated_object, record
from fastecpr import CDP, OSF, BackendError, Detector, NearField, Ptychography, Solver, simulate
from fastecpr._base import _devices, _memory, _recording
from fastecpr._cli import _info
from fastecpr._data import _inputs
from fastecpr._data._reduction import Reduction
from fastecpr._driver import _graphs
from fastecpr._driver._backends import choose_backend
from fastecpr._ec._iteration import Iteration
from fastecpr._experiments._osf import _shrinkwrap
from fastecpr._experiments._osf._experiment import Patterns
from fastecpr._experiments._osf._reflections import SCHEDULES
from fastecpr._runs import _stack
from fastecpr.channels import Poisson

pytestmark = needs_triton

TRUTH = photograph(16)
Y = simulate(TRUTH, CODED, alpha=5)
HOLOGRAMS = holograms("beads", (0.1, 0.06), 32)
# One that leaves no doubt, and so has no trials.
SOUND = holograms("beads", (0.03,), 96, seed=3)


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(_memory, "_solvers", {})
    emulated = EmulatedGPU(monkeypatch, devices=2)
    with Placing(emulated):
        yield emulated
    for cached in (_devices.gpu_obstacle, _devices._triton_obstacle, _graphs._capture_stream):
        cached.cache_clear()
    assert not emulated.faults


def on_both(operator, y, preset="fast", solves=1, solver=(), **call):
    """The CPU's result, and the last of those on the default device."""
    expected = Solver(operator, preset=preset, device="cpu", **dict(solver))(y, **call)
    default = Solver(operator, preset=preset, **dict(solver))
    assert default.device.type == "cuda"
    return expected, [default(y, **call) for _ in range(solves)][-1]


def with_short_searches(monkeypatch):
    for name in ("_FIRST_LEGS", "_LATER_LEGS", "_SETTLING", "_MOST_ANNEALS"):
        monkeypatch.setattr(_shrinkwrap, name, 2)
    for axes, course in SCHEDULES.items():
        monkeypatch.setitem(SCHEDULES, axes, course._replace(first_leg=2, later_leg=2))
    monkeypatch.setattr(Patterns, "most_solves", 1)


def assert_alike(expected, actual, share=1e-3):
    assert np.linalg.norm(actual.image - expected.image) < share * np.linalg.norm(expected.image)
    np.testing.assert_array_equal(actual.converged, expected.converged)
    np.testing.assert_array_equal(actual.denoiser_calls, expected.denoiser_calls)


def test_the_emulated_device_has_cudas_rules(gpu):
    there = torch.ones(3, device="cuda")
    with pytest.raises(RuntimeError, match="same device"):
        there + torch.ones(3)
    with pytest.raises(BrokenRule, match="Hermitian"):
        torch.fft.irfft(there * 1j)
    for step in (
        lambda: float(there[0]),
        lambda: there.new_tensor([1]),
        there.nonzero,
        lambda: there.__setitem__(0, 1),
    ):
        with pytest.raises(BrokenRule, match="during a capture"):
            _graphs._Graph(step, there.device)
    kernels, z = choose_backend("cuda", "triton").kernels, there.new_ones(1, 1, 4) * 1j
    y = there.new_ones(5)
    kernels.project_modulus(z, y[None, :4])
    _graphs._Graph(lambda: kernels.project_modulus(z, y[None, :4]), there.device)
    with pytest.raises(BrokenRule, match="compiles and loads"):
        _graphs._Graph(lambda: kernels.project_modulus(z, y[None, 1:]), there.device)
    buffers = [torch.zeros(3, device="cuda")]
    graph = _graphs._Graph(lambda: buffers[0].add_(there) is None, there.device)
    assert buffers[0].tolist() == [0, 0, 0]
    graph.replay()
    assert buffers[0].tolist() == [1, 1, 1]
    buffers[0] = buffers[0].clone()
    with pytest.raises(BrokenRule, match="allocated anew"):
        graph.replay()


def test_an_emulated_capture_that_fails_warns_once_and_the_solves_go_on(gpu, monkeypatch):
    expected, update = Solver(CODED, preset="fast", device="cpu")(Y, alpha=5), Iteration._accept

    def refused(iteration):
        if gpu.graph is not None:
            raise RuntimeError("CUDA error: operation not permitted when stream is capturing")
        update(iteration)

    monkeypatch.setattr(Iteration, "_accept", refused)
    solver = Solver(CODED, preset="fast")
    with pytest.warns(RuntimeWarning, match="could not be recorded.*not permitted") as warned:
        results = [solver(Y, alpha=5) for _ in range(4)]
    assert len(warned) == 1
    assert gpu.counts["replays"]
    for result in results:
        assert_alike(expected, result)


@pytest.mark.parametrize(
    ("kind", "noise", "most"),
    [
        ("cdp", {"alpha": 5}, (2, 10)),
        ("cdp", {}, (4, 30)),
        ("hologram", {"noise_std": 0.03}, (2, 10)),
        ("hologram", {}, (2, 10)),
        ("hologram", {"init": SOUND.truth}, (2, 10)),
    ],
)
def test_a_warm_frame_hardly_leaves_its_emulated_graphs(gpu, kind, noise, most):
    operator, y = CODED, Y
    if kind == "hologram":
        operator, y = NearField((96, 96), fresnel_numbers=0.03), SOUND.y[0]
    solver = Solver(operator, preset="fast")
    kept = [solver(frame, **noise) for frame in (y, y, y)]
    other = 0.9 * y[..., ::-1, :] if kind == "hologram" and not noise else y * 1.1
    gpu.counts.clear()
    gpu.log.clear()
    result = solver(other, seed=1, **noise)
    assert 0 < gpu.counts["waits"] <= most[0], gpu.log
    assert 0 < gpu.counts["launches"] <= most[1], gpu.log
    assert_alike(Solver(operator, preset="fast", device="cpu")(other, seed=1, **noise), result)
    np.testing.assert_array_equal(kept[0].image, kept[2].image)


@pytest.mark.parametrize("name", ["CDP", "Ptychography"])
def test_the_check_says_whether_an_emulated_solve_was_replayed(gpu, monkeypatch, name):
    case, choice = _info._examples()[name], {"device": "cuda", "kernels": "triton"}
    monkeypatch.setattr(_info, "_examples", lambda: {name: case})
    ((line, is_good),) = _info.compare([choice])
    assert is_good
    assert f" {5 if name == 'CDP' else 16} replayed  ok" in line
    if name == "CDP":
        monkeypatch.setattr(_graphs.CudaRecorder, "_may_record", lambda _: False)
        ((line, is_good),) = _info.compare([choice])
        assert not is_good
        assert line.endswith("0 replayed  DOES NOT REPLAY")


def test_emulated_cdp_with_all_its_arguments(gpu, rng):
    y = np.stack([Y, 0 * Y, np.fft.fftshift(Y, (1, 2))])
    valid = rng.random(Y.shape) > 0.05
    assert_alike(*on_both(CODED, y, solves=3, alpha=5, valid=valid, spread=1))
    assert_alike(*on_both(CODED, Y, init=TRUTH, callback=lambda progress: progress.image is None))
    stray = Detector(background=400)
    assert_alike(*on_both(CODED, np.sqrt(Y**2 + 400), solves=2, alpha=5, detector=stray))
    colour = simulate(photograph(16, colour=True), CODED, alpha=5, channel_axis=-1)
    assert_alike(*on_both(CODED, colour, solver={"channel_axis": -1}, alpha=5))
    field = CDP.random((16, 16), domain="complex")
    assert_alike(*on_both(field, simulate((TRUTH + 50) * 1j, field, alpha=5), solves=2, alpha=5))


def test_emulated_tensors_pickles_streams_threads_and_dask(gpu):
    solver = pickle.loads(pickle.dumps(Solver(CODED, preset="fast", device="cuda:1")))
    expected = Solver(CODED, preset="fast", device="cpu")(Y, alpha=5).image
    there = [solver(torch.tensor(Y).to("cuda:1"), alpha=5).image for _ in range(3)]
    assert there[-1].device == torch.device("cuda:1")
    with ThreadPoolExecutor(2) as pool:
        images = [result.image for result in pool.map(lambda y: solver(y, alpha=5), [Y] * 4)]
    images += [result.image for result in solver.stream([Y], alpha=5)]
    images += [solver(da.from_array(Y), alpha=5).image.compute(scheduler="synchronous")]
    for image in (*images, *(each.cpu() for each in there)):
        np.testing.assert_allclose(image, expected, atol=0.05)
    assert fastecpr.quality(there[0], torch.tensor(TRUTH), data_range=255).psnr > 33


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize("kind", ["coarse rounds", "half size", "support", "paper"])
def test_emulated_osf(gpu, monkeypatch, kind):
    with_short_searches(monkeypatch)
    preset = brief(3, hio_coarsest=8, osf_runs=2)
    operator = OSF((16, 16))
    y = simulate(TRUTH, operator, alpha=2)
    if kind == "support":
        truth = isolated_object(1, "bars", 10, True)
        y = np.sqrt(record(truth, (40, 40), 1e7, ("off centre", "hot pixels"), 0)[0])
        operator = OSF((20, 20), support="auto", domain="complex")
    elif kind == "half size":
        monkeypatch.setattr("fastecpr._experiments._osf._search._COARSEST", 8)
        monkeypatch.setattr("fastecpr._experiments._osf._search._likeliest", lambda *_: 3)
    elif kind == "paper":
        paper = fastecpr.PRESETS["paper"]
        stages = [paper.osf_stages[0].replace(iterations=3, em_iterations=1)]
        preset = paper.replace(osf_stages=stages, hio=preset.hio, osf_runs=1)
    result = Solver(operator, preset=preset)(y)
    assert result.residual < 0.5 * np.sqrt(np.mean(y**2))


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize("callback", [None, lambda _: False])
def test_emulated_coded_patterns_from_a_bench(gpu, monkeypatch, rng, callback):
    """A modulator, a mirror, an offset and a small camera; then a chirp, which is searched."""
    monkeypatch.setattr("fastecpr._ec._starts._REFLECTIONS", 3)
    truth, phases = photograph(32), rng.uniform(0, 6.2, (5, 32, 32))
    stated, true = (CDP(np.exp(1j * x * phases), detector_shape=(30, 30)) for x in (1, 1.2))
    y = np.sqrt(simulate(truth, true, alpha=3) ** 2 + 1000)[:, ::-1]
    expected, actual = on_both(stated, y, callback=callback)
    assert {"modulator", "arrangement"} <= {finding.code for finding in actual.diagnosis}
    # Rounding decides how many refits it takes, so only the images are compared.
    assert psnr(actual.image, expected.image) > 35
    chirp = np.exp(0.05j * np.add.outer(*[np.arange(-8, 8) ** 2] * 2))[None]
    operator = CDP(chirp, oversampling=3)
    monkeypatch.setattr("fastecpr._experiments._cdp._experiment.CodedPatterns.most_solves", 1)
    assert_alike(*on_both(operator, simulate(TRUTH, operator), callback=callback), share=0.05)


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
def test_emulated_holograms(gpu):
    for options in ({"focus": "refine", "flat": np.ones((32, 32))}, {"delta_beta": -12}):
        operator = NearField((32, 32), fresnel_numbers=HOLOGRAMS.fresnel_numbers, **options)
        assert_alike(*on_both(operator, HOLOGRAMS.y, solves=2), share=0.02)
    assert_alike(*on_both(operator, HOLOGRAMS.y, callback=lambda _: False), share=0.02)


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize(
    "options", [{"frc": True}, {"fresnel_number": 0.2, "refine_positions": True}]
)
def test_emulated_scans(gpu, options):
    case = scan("photograph", 1e5, frames=12, side=16, step=3)
    fast = fastecpr.PRESETS["fast"]
    stages = [fast.stages.ptychography[0].replace(iterations=10)]
    preset = fast.replace(ptychography_stages=stages, scan_steps_in_pixel=1)
    operator = Ptychography(case.positions, case.guess, **options)
    assert_alike(*on_both(operator, case.y, preset), share=0.02)


@pytest.mark.filterwarnings("ignore:the model is not right")
def test_a_users_cpu_code_works_beside_an_emulated_gpu(gpu):
    blur = torch.nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate", bias=False)
    torch.nn.init.constant_(blur.weight, 1 / 9)

    class InNumPy(Poisson):
        def posterior(self, y, mean, variance):
            return super().posterior(torch.from_numpy(y.numpy()), mean, variance)

    for part in ({"denoiser": lambda image, sigma: blur(image)}, {"channel": InNumPy(5)}):
        with pytest.warns(RuntimeWarning, match="copied to the CPU"):
            assert_alike(*on_both(CODED, Y, solver=part))
    examples = Path(__file__).parents[2] / "examples"
    with pytest.warns(RuntimeWarning, match="your linear solver"):
        last = runpy.run_path(str(examples / "linear_solver.py"))
    assert last["after"] > last["before"] + 1.5
    assert runpy.run_path(str(examples / "own_operator.py"))["psnr"] > 30


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [("compiler", "install gcc"), ("old", "capability"), ("windows", "triton-windows")],
)
def test_an_emulated_gpu_where_triton_cannot_run(gpu, monkeypatch, fault, remedy):
    launches = []

    def fail(*_):
        launches.append(1)
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr("fastecpr.kernels._gpu._steps.project_modulus", fail)
    monkeypatch.setattr(_devices.shutil, "which", lambda _: None)
    if fault == "old":
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (6, 1))
    elif fault == "windows":
        monkeypatch.setitem(sys.modules, "triton", None)
        monkeypatch.setattr(_devices, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(BackendError, match=remedy):
        Solver(CODED, kernels="triton")
    with pytest.warns(RuntimeWarning, match=f"left unused.*{remedy}"):
        assert Solver(CODED, preset="fast").device.type == "cpu"
    assert len(launches) == (fault != "windows")
    if fault == "compiler":
        with pytest.warns(RuntimeWarning, match="unfused"):
            solver = Solver(CODED, preset="fast", device="cuda")
        assert psnr(solver(Y, alpha=5).image, TRUTH) > 33


@pytest.mark.parametrize("operator", [CODED, OSF((12, 12), support="auto", domain="complex")])
def test_emulated_graphs_are_in_no_cycle_and_never_freed_during_a_capture(gpu, operator):
    gc.collect()
    gc.disable()
    try:
        solvers = [Solver(operator, preset=brief(2))]
        engine = solvers[0]._engines._idle[0][1]
        parts = [weakref.ref(each) for each in (engine, engine.start, engine.state.y)]
        engine.recorder.run("any", int), engine.recorder.run("any", int)
        del engine
        _graphs._Graph(solvers.clear, torch.device("cuda", 0))
        assert [part() for part in parts] == [None] * 3
    finally:
        gc.enable()
    assert _recording._retired
    _recording.free_retired()
    assert not _recording._retired


def test_emulated_graphs_are_recorded_anew_when_cufft_frees_its_plans(gpu):
    solver = Solver(CODED, preset="fast")
    first = [solver(Y, alpha=5).image for _ in range(2)][-1]
    gpu.plan_cache.clear()
    np.testing.assert_array_equal(solver(Y, alpha=5).image, first)
    gpu.plan_cache.max_size = 2
    with pytest.warns(RuntimeWarning, match="no CUDA graphs"):
        np.testing.assert_array_equal(solver(Y, alpha=5).image, first)


@pytest.mark.parametrize("is_foreseen", [True, False])
def test_a_batch_fits_the_emulated_memory(gpu, is_foreseen):
    solver = Solver(CODED, preset="fast")
    expected = Solver(CODED, preset="fast", device="cpu")(coded_frames(16), alpha=5)
    little, plenty = gpu.used + 8_000_000, 1 << 34
    gpu.reported_memory, gpu.memory = (little, plenty) if is_foreseen else (plenty, little)
    assert_alike(expected, solver(coded_frames(16), alpha=5))
    assert is_foreseen < solver._engines.largest_batch() < 16
    solver._engines.clear()
    gpu.memory = 1000
    with pytest.raises(MemoryError, match="does not fit"):
        solver(Y, alpha=5)


def test_a_stack_is_batched_on_the_emulated_gpu(gpu, in_a_new_folder, monkeypatch):
    y = coded_frames(6).copy()
    y[2] = 0
    np.savez("a.npz", y=y, codes=CODED.codes)
    sizes, solve = [], Solver._solve
    monkeypatch.setattr(
        Solver, "_solve", lambda s, y, **k: sizes.append(y.shape) or solve(s, y, **k)
    )
    flags = "a.npz --dataset y --codes codes --alpha 5 --preset fast"
    assert run(f"{flags} -o gpu.npy") == 3
    assert sizes == [y.shape]
    assert run(f"{flags} --device cpu --threads 1 -o cpu.npy") == 3
    np.testing.assert_allclose(np.load("gpu.npy"), np.load("cpu.npy"), atol=0.05)


def test_workers_take_the_emulated_gpus_in_turn(gpu, monkeypatch):
    def device_of_worker(number):
        monkeypatch.setattr("distributed.get_worker", lambda: SimpleNamespace(name=number))
        _stack._take_own_gpu()
        return Solver(CODED, preset=brief(1), denoiser=lambda image, sigma: image).device.index

    assert [device_of_worker(number) for number in range(3)] == [0, 1, 0]


def test_each_thread_warms_up_before_its_emulated_capture(gpu):
    recorder, capturing = _graphs.CudaRecorder(torch.device("cuda", 0), records=True), []
    there = torch.ones(3, device="cuda")

    def call():
        recorder.run("key", lambda x: capturing.append(gpu.graph is not None) or 2 * x, there)

    call()
    with ThreadPoolExecutor(1) as pool:
        for _ in range(2):
            pool.submit(call).result()
    assert capturing == [False, False, True]


def test_an_older_pytorch_makes_no_emulated_capture_beside_other_threads(gpu, monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.9.0"))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with pytest.warns(RuntimeWarning, match="random draws"):
            assert_alike(*on_both(CODED, Y, solves=2, alpha=5))
    assert not gpu.counts["replays"]


def test_an_older_pytorch_makes_emulated_captures_beside_our_own_threads(gpu, monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.9.0"))
    others, everyone = set(threading.enumerate()), threading.enumerate
    monkeypatch.setattr(threading, "enumerate", lambda: set(everyone()) - others)
    solver = Solver(CODED, preset="fast")
    with tqdm.tqdm(solver.stream([Y] * 6, alpha=5), file=io.StringIO()) as results:
        list(itertools.islice(results, 3))
    assert solver._engines.replayed >= 5


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
def test_a_timeout_cuts_an_emulated_stage_short(gpu):
    solver = Solver(OSF((16, 16)), preset=brief(50))
    assert solver(simulate(TRUTH, solver.operator, alpha=2), timeout=1e-9).denoiser_calls < 5


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize("kind", ["CDP", "hologram", "OSF", "volume", "scan", "Fourier"])
def test_large_frames_are_checked_on_the_emulated_gpu(gpu, monkeypatch, kind):
    with_short_searches(monkeypatch)
    operator, y, preset, known = counted_case(kind)
    y = y.copy()
    y[..., 3, 5] = np.nan
    solver, places, clean = Solver(operator, preset=preset), [], _inputs.clean

    def noting(raw, *others, **named):
        places.append(raw.readings.device.type)
        return clean(raw, *others, **named)

    monkeypatch.setattr(_inputs, "clean", noting)
    on_the_host = solver(y, **known)
    monkeypatch.setattr(_inputs, "_MOST_ON_THE_HOST", 0)
    moved = solver(y, **known)
    assert places == ["cpu", "cuda"]
    assert moved.missing == on_the_host.missing > 0
    # A search amplifies the rounding of the readings' scale.
    assert moved.residual == pytest.approx(on_the_host.residual, rel=0.01 + (kind == "volume"))
    pickle.dumps(moved)


def test_emulated_binning_shares_the_light_by_area(gpu):
    reduction = Reduction(OSF((12, 15)), OSF((4, 5)), period=(8, 12))
    values = torch.rand(2, 24, 30, generator=torch.Generator().manual_seed(0))
    binned = reduction.summed(values.to("cuda"), (0, 0)).cpu()
    halves = np.roll(np.repeat(values.numpy(), 4, 2), 3, 2).reshape(2, 24, 12, 10).sum(3) / 4
    expected = (
        np.roll(halves, 1, 1).reshape(2, 8, 3, 12).sum(2)[..., [0, 1, 2, 3, 4, 7, 8, 9, 10, 11]]
    )
    # The bin at the detector's edge does not wrap.
    np.testing.assert_allclose(*(np.delete(x, 4, 1) for x in (binned.numpy(), expected)), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
def test_emulated_levels_of_a_hologram_and_a_scans_calibration(gpu):
    y = at_scale("bars", Scale(0.004, 64), 1e4).y
    assert_alike(*on_both(NearField((64, 64), fresnel_numbers=[0.004]), y, solves=2), share=0.02)
    line = Beamline(side=16, frames=25, step=2.5)
    case = MISHAPS["flicker and a turned stage"](line, np.random.default_rng(0))
    fast = fastecpr.PRESETS["fast"]
    preset = fast.replace(
        ptychography_stages=[fast.stages.ptychography[0].replace(iterations=8)],
        scan_steps_in_pixel=1,
    )
    result = Solver(Ptychography(case.positions, stage=case.stage), preset=preset)(case.counts**0.5)
    assert "flux" in [finding.code for finding in result.diagnosis]


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.usefixtures("in_a_new_folder")
def test_an_emulated_scan_grows(gpu):
    case, is_shown = scan("photograph", 1e6, frames=40, side=16, step=1.5), threading.Event()
    fast = fastecpr.PRESETS["fast"].replace(scan_steps_in_pixel=1)

    def camera():
        yield from case.y[:36]
        assert is_shown.wait(120)
        yield from case.y[36:]

    known = {"positions": case.positions, "probe": case.guess, "no_calibrate": True}
    fastecpr.follow(camera(), "scan.h5", on_frame=lambda _: is_shown.set(), preset=fast, **known)
    stored = fastecpr.load_result("scan.h5")
    assert gpu.counts["launches"]
    assert not stored.failed
    assert stored.explained > 0.7


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
def test_emulated_fourier_ptychography(gpu):
    case = stack("cells", side=20, leds=5, flaws=0)
    fast = fastecpr.PRESETS["fast"]
    preset = fast.replace(fourier_stages=[fast.stages.fourier[0].replace(iterations=9)])
    assert_alike(*on_both(case.operator(calibrate=False), case.y, preset), share=0.02)


def counted_case(kind):
    """An operator, its readings, a preset and what the solver is told."""
    fast = fastecpr.PRESETS["fast"]
    if kind == "CDP":
        return CODED, Y, fast, {}
    if kind == "hologram":
        return NearField((32, 32), fresnel_numbers=HOLOGRAMS.fresnel_numbers), HOLOGRAMS.y, fast, {}
    if kind == "OSF":
        return OSF((16, 16)), simulate(TRUTH, OSF((16, 16)), alpha=2), brief(20), {"alpha": 2}
    if kind == "LinearOperator":
        own = fastecpr.LinearOperator(TRUTH.shape, CODED.forward, CODED.adjoint)
        return own, Y, fast, {"alpha": 5}
    if kind == "volume":
        counts = peak(Condition(radius=3), 0, side=8)[1]
        preset = fast.replace(volume_stages=[fast.volume_stages[0].replace(iterations=4)])
        return OSF((8, 8, 8), support="auto", domain="complex"), np.sqrt(counts), preset, {}
    if kind == "scan":
        case = scan("photograph", 1e5, frames=12, side=16, step=3)
        stages = [fast.ptychography_stages[0].replace(iterations=4)]
        preset = fast.replace(ptychography_stages=stages, scan_steps_in_pixel=1)
        return Ptychography(case.positions, case.guess, calibrate=False), case.y, preset, {}
    case = stack("cells", side=20, leds=5, flaws=0)
    preset = fast.replace(fourier_stages=[fast.fourier_stages[0].replace(iterations=4)])
    return case.operator(calibrate=False), case.y, preset, {}


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize(
    ("kind", "most"),
    [
        ("LinearOperator", (400, 2200, 30)),
        ("OSF", (70, 1400, 30)),
        ("volume", (400, 9000, 30)),
        ("scan", (100, 3000, 62)),
        ("Fourier", (280, 2000, 32)),
    ],
)
def test_the_emulated_waits_and_launches_of_the_other_operators(gpu, monkeypatch, kind, most):
    """docs/gpu.md has these counts."""
    with_short_searches(monkeypatch)
    operator, y, preset, known = counted_case(kind)
    solver = Solver(operator, preset=preset)
    first, *_ = [solver(y, **known).image for _ in range(2 if kind in ("OSF", "scan") else 1)]
    gpu.counts.clear()
    np.testing.assert_array_equal(solver(y, **known).image, first)
    assert 0 < gpu.counts["waits"] <= most[0]
    assert 0 < gpu.counts["launches"] <= most[1]
    assert 0 < len(gpu.compiled) <= most[2]


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
def test_an_emulated_stage_of_osf_is_one_graph(gpu):
    operator, counts = OSF((16, 16)), []
    y = simulate(TRUTH, operator, alpha=2)
    for iterations in (8, 16):
        solver = Solver(operator, preset=brief(iterations))
        for frame in (y, y, 1.3 * y[::-1]):
            gpu.counts.clear()
            result = solver(frame, alpha=2)
        counts.append(gpu.counts["replays"] + gpu.counts["launches"])
    assert counts[1] < counts[0] + 8
    fresh = Solver(operator, preset=brief(16))(frame, alpha=2)
    np.testing.assert_array_equal(result.image, fresh.image)


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize(
    ("options", "graphs"),
    [({"modes": 1}, 1), ({"modes": 2}, 2), ({"fresnel_number": 0.2, "modes": 1}, 1)],
)
def test_an_emulated_stage_of_a_scan_is_one_graph_unless_modes_are_added(gpu, options, graphs):
    # They overlap so much that the early sweeps take half of them.
    cases = [scan("photograph", dose, frames=40, side=16, step=0.8) for dose in (1e6, 1e5)]
    operator = Ptychography(cases[0].positions, cases[0].guess, calibrate=False, **options)
    fast, counts = fastecpr.PRESETS["fast"], []
    for iterations in (6, 13):
        stages = [fast.ptychography_stages[0].replace(iterations=iterations)]
        preset = fast.replace(ptychography_stages=stages, scan_steps_in_pixel=1)
        solver = Solver(operator, preset=preset)
        kept = [solver(cases[0].y) for _ in range(2)]
        gpu.counts.clear()
        result = solver(cases[1].y)
        counts.append(gpu.counts["launches"] + gpu.counts["waits"])
        # One more clears the support.
        assert gpu.counts["replays"] == graphs + 1
    assert counts[1] < counts[0] + 7
    fresh = Solver(operator, preset=preset)(cases[1].y)
    np.testing.assert_array_equal(result.image, fresh.image)
    np.testing.assert_array_equal(result.probe, fresh.probe)
    np.testing.assert_array_equal(kept[0].image, kept[1].image)
    assert result.denoiser_calls == 13
