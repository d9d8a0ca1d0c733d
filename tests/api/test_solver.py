"""The solver's contract with its caller."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import brief, photograph, psnr

import fastecpr
from fastecpr import CDP, OSF, PRESETS, Solver, simulate
from fastecpr._base import _memory


def blur(image, sigma):
    return torch.nn.functional.avg_pool2d(image, 3, 1, 1, count_include_pad=False)


@given(exponent=st.floats(-25, 25), told=st.booleans())
def test_units_do_not_matter(cdp_solver, cdp_y, exponent, told):
    factor = 10.0**exponent
    expected = cdp_solver(cdp_y, alpha=10 if told else None)
    result = cdp_solver(cdp_y * np.float32(factor), alpha=10 * factor if told else None)
    np.testing.assert_allclose(result.image / factor, expected.image, atol=0.1)
    assert result.noise_std / factor == pytest.approx(expected.noise_std, rel=1e-3)
    assert result.residual / factor == pytest.approx(expected.residual, rel=1e-3)


@pytest.mark.parametrize("operator", [CDP.random((24, 20)), OSF((24, 20))])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_frame_in_a_batch_is_as_it_is_alone(operator, threads):
    solver, truth = Solver(operator, preset=brief(), threads=threads), photograph(24, 20)
    alphas, gains = np.array([[2, 30], [5000, 1]]), np.array([[1, 1], [1000, 0]])
    frames = zip(gains.flat, alphas.flat, strict=True)
    y = np.stack([simulate(truth * gain, operator, alpha=alpha) for gain, alpha in frames])
    y = y.reshape(2, 2, *operator.measurement_shape).astype(np.float32)
    batch = solver(y, alpha=alphas)
    assert batch.image.shape == (2, 2, 24, 20)
    for place in np.ndindex(2, 2):
        alone = solver(y[place], alpha=alphas[place])
        np.testing.assert_allclose(batch.image[place], alone.image, atol=0.05 * gains[place])
        assert batch.residual[place] == pytest.approx(alone.residual, rel=1e-3)


def test_a_seed_fixes_the_image_and_results_are_not_overwritten(truth):
    solver = Solver(OSF((64, 64)), preset=brief())
    y = torch.from_numpy(simulate(truth, solver.operator, alpha=4))
    first = solver(y, seed=1)
    kept = first.image.clone()
    assert not torch.equal(solver(y, seed=2).image, kept)
    assert torch.equal(first.image, kept)
    assert torch.equal(solver(y, seed=1).image, kept)


@pytest.mark.parametrize(
    ("convert", "kind", "dtype"),
    [
        (lambda y: y.astype(np.float64), np.ndarray, np.float64),
        (lambda y: y.astype(">f4"), np.ndarray, np.float32),
        (lambda y: y.round().astype(np.uint16), np.ndarray, np.float32),
        (lambda y: np.asfortranarray(y[..., ::-1])[..., ::-1], np.ndarray, np.float32),
        (lambda y: y.tolist(), np.ndarray, np.float64),
        (lambda y: torch.tensor(y).requires_grad_(), torch.Tensor, torch.float32),
        (lambda y: torch.tensor(y).mT.contiguous().mT.half(), torch.Tensor, torch.float32),
    ],
)
def test_array_types(truth, cdp_solver, cdp_y, convert, kind, dtype):
    y = convert(cdp_y)
    before = pickle.dumps(y.tolist() if hasattr(y, "tolist") else y)
    image = cdp_solver(y, alpha=10).image
    assert isinstance(image, kind)
    assert image.dtype == dtype
    assert psnr(image, truth) > 33
    assert pickle.dumps(y.tolist() if hasattr(y, "tolist") else y) == before


def test_a_dlpack_array(cdp_solver, cdp_y):
    class Foreign:
        def __getattr__(self, name):
            if name.startswith("__dlpack"):
                return getattr(cdp_y.copy(), name)
            raise AttributeError(name)

    np.testing.assert_array_equal(cdp_solver(Foreign()).image, cdp_solver(cdp_y).image)


def test_an_all_zero_frame_gives_a_zero_image(cdp_solver, cdp_y, osf_solver):
    for solver, y in ((cdp_solver, 0 * cdp_y), (osf_solver, np.zeros((128, 128)))):
        result = solver(y)
        assert result.image.shape == (64, 64)
        assert not result.image.any()
        assert (result.failed, result.denoiser_calls) == (True, 0)
        assert [finding.code for finding in result.diagnosis] == ["blank"]


@pytest.mark.parametrize(
    ("operator", "fill"),
    [
        *[(CDP.random((16, 16), seed=seed), "constant") for seed in range(3)],
        (OSF((16, 16)), "constant"),
        (OSF((16, 16)), "one pixel"),
    ],
)
def test_degenerate_images_are_solved(operator, fill):
    truth = np.full((16, 16), 200.0) if fill == "constant" else np.pad([[200.0]], ((5, 10), (8, 7)))
    result = Solver(operator, preset="fast")(simulate(truth, operator))
    assert psnr(result.image + 1e-9, truth, True) > 40
    assert "blur" not in [finding.code for finding in result.diagnosis]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda y: {"y": y[:3]}, ValueError, r"shape \(3, 64, 64\).*needs"),
        (lambda y: {"y": y[0, 0]}, ValueError, "needs"),
        (lambda y: {"y": np.stack([y] * 3, -1)}, ValueError, "channel_axis"),
        (lambda y: {"y": y[None][:0]}, ValueError, "empty"),
        (lambda y: {"y": y * 1j}, TypeError, "complex"),
        (lambda y: {"y": "frame.npy"}, TypeError, "array of numbers"),
        (lambda y: {"y": np.ma.masked_less(y, 1)}, TypeError, "valid="),
        (lambda y: {"center": (64, 0)}, ValueError, "center must be"),
        (lambda y: {"y": np.stack([y, y * np.inf])}, ValueError, "frame 1"),
        (lambda y: {"y": y - y.mean()}, ValueError, "largely negative"),
        (lambda y: {"valid": y < 0}, ValueError, "nothing is valid"),
        (lambda y: {"valid": y > 120}, ValueError, "too few measurements"),
        (lambda y: {"valid": np.ones((3, 3), bool)}, ValueError, "valid has shape"),
        (lambda y: {"valid": y}, ValueError, "booleans"),
        (lambda y: {"alpha": 1, "noise_std": 1}, ValueError, "not both"),
        (lambda y: {"alpha": -1}, ValueError, "not negative"),
        (lambda y: {"alpha": 1e40}, ValueError, "units"),
        (lambda y: {"noise_std": [1, 2]}, ValueError, "one for each frame"),
        (lambda y: {"init": np.ones((8, 8))}, ValueError, "init has shape"),
        (lambda y: {"init": np.full((64, 64), np.nan)}, ValueError, "init holds NaN"),
        (lambda y: {"seed": -1}, ValueError, "seed"),
    ],
)
def test_bad_input_is_refused(cdp_solver, cdp_y, change, error, message):
    with pytest.raises(error, match=message):
        cdp_solver(**{"y": cdp_y} | change(cdp_y))


def test_one_code_is_too_few():
    with pytest.raises(ValueError, match="too few measurements"):
        fastecpr.reconstruct(np.ones((1, 8, 8)), CDP.random((8, 8), 1))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"preset": "quick"}, ValueError, "accurate"),
        ({"threads": 0}, ValueError, "threads"),
        ({"device": "tpu"}, ValueError, "unknown device"),
        ({"kernels": "cuda"}, ValueError, "unknown kernels"),
        ({"runtime": "openvino"}, ValueError, "unknown runtime"),
        ({"denoiser": 3}, TypeError, "function"),
        ({"denoiser": "absent.onnx"}, FileNotFoundError, "no model file"),
        ({"denoiser": lambda image, sigma: image[0]}, ValueError, "images' shape"),
        ({"denoiser": blur, "runtime": "onnxruntime"}, ValueError, "to_onnx"),
        ({"device": "cpu", "runtime": "tensorrt"}, fastecpr.BackendError, "pip install"),
    ],
)
def test_bad_set_ups_are_refused(cdp, arguments, error, message):
    with pytest.raises(error, match=message):
        Solver(cdp, **arguments)


def test_settings_are_frozen_and_checked():
    fast = PRESETS["fast"]
    with pytest.raises(FrozenInstanceError):
        fast.osf_runs = 2
    assert (fast.replace(osf_runs=2).osf_runs, fast.osf_runs) == (2, 1)
    with pytest.raises(ValueError, match="osf_runs"):
        fast.replace(osf_runs=0)
    with pytest.raises(ValueError, match="beta"):
        fast.cdp_stages[0].replace(beta=(0.1, 1))
    with pytest.raises(ValueError, match="some heat"):
        fast.replace(cdp_stages=[fast.cdp_stages[0].replace(residual_heat=0)])


@pytest.mark.parametrize("blow_up", [lambda x: x * torch.nan, lambda x: 1e3 * x, lambda x: x / 0])
@pytest.mark.parametrize("noise", [{}, {"alpha": 10}])
def test_divergence_is_reported_and_gives_the_start(truth, cdp, cdp_y, blow_up, noise):
    broken = []
    solver = Solver(cdp, preset="fast", denoiser=lambda x, _: blow_up(x) if broken else x)
    expected = solver(cdp_y, **noise).image
    broken.append(True)
    with pytest.warns(fastecpr.DivergenceWarning):
        result = solver(cdp_y, **noise)
    assert (result.diverged, result.converged) == (True, False)
    assert np.isfinite([result.residual, result.noise_std]).all()
    np.testing.assert_array_equal(result.image, result.start)
    broken.clear()
    np.testing.assert_array_equal(solver(cdp_y, **noise).image, expected)


def test_the_callback_sees_progress_and_can_stop(truth, cdp_solver, cdp_y):
    seen = []

    def watch(progress):
        seen.append((progress.iteration, progress.total, progress.image))

    result = cdp_solver(cdp_y, alpha=10, callback=watch)
    calls = result.denoiser_calls
    assert [entry[:2] for entry in seen] == [(done + 1, calls) for done in range(calls)]
    assert psnr(seen[-1][2], truth) > 33
    stopped = cdp_solver(cdp_y, alpha=10, callback=lambda progress: progress.iteration == 2)
    assert stopped.denoiser_calls == 2
    np.testing.assert_array_equal(stopped.image, seen[1][2])


def test_the_tracked_noise_is_the_noise_that_the_denoiser_gets(truth, cdp, cdp_y):
    """Expectation consistency itself. The solver works at an image RMS of 0.5."""
    calls = []

    def spy(image, sigma):
        calls.append((image.cpu().numpy()[0, 0].copy(), float(sigma)))
        return torch.from_numpy(scaled).to(image).expand_as(image)

    scaled = truth * 0.5 / np.sqrt((cdp_y**2).sum() / truth.size)
    Solver(cdp, preset=PRESETS["accurate"].replace(turns=False), denoiser=spy)(cdp_y, alpha=10)
    noisy, sigma = calls[-1]
    assert (noisy - scaled).std() == pytest.approx(sigma, rel=0.15)


def test_the_plain_pytorch_path_gives_the_same_image(cdp, cdp_y):
    compiled = Solver(cdp, preset="fast", device="cpu")
    plain = Solver(cdp, preset="fast", device="cpu", kernels="torch", runtime="torch")
    np.testing.assert_allclose(*(s(cdp_y, alpha=10).image for s in (plain, compiled)), atol=0.02)


def test_threads_can_share_a_solver(cdp_solver, cdp_y):
    frames = [cdp_y * gain for gain in (1, 2, 3, 5, 7, 11)]
    expected = [cdp_solver(y, alpha=20).image for y in frames]
    with ThreadPoolExecutor(3) as pool:
        images = list(pool.map(lambda y: cdp_solver(y, alpha=20).image, frames))
    np.testing.assert_array_equal(images, expected)


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
def test_a_refitted_frame_does_not_depend_on_the_frames_before_it(cdp, cdp_y, truth):
    used, fresh = (Solver(cdp, preset="fast") for _ in range(2))
    used(abs(cdp.forward(truth * np.exp(0.03j * np.arange(64)))), alpha=1)
    first, second = (solver(7 * cdp_y, alpha=20) for solver in (used, fresh))
    assert first.denoiser_calls > used(cdp_y, alpha=10).denoiser_calls
    assert first.explained == second.explained
    np.testing.assert_array_equal(first.image, second.image)


def test_a_later_release_s_pickle_is_refused(cdp_solver):
    with pytest.raises(ValueError, match="later fastecpr"):
        Solver.__new__(Solver).__setstate__(cdp_solver.__getstate__() | {"version": 99})


def test_a_solver_pickles(cdp_solver, cdp_y):
    copy = pickle.loads(pickle.dumps(cdp_solver))
    np.testing.assert_array_equal(copy(cdp_y).image, cdp_solver(cdp_y).image)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_solver_works_in_a_data_loaders_forked_workers(cdp, cdp_y):
    solver = Solver(cdp, preset="fast", device="cpu")
    expected = solver(cdp_y, alpha=10).image
    loader = torch.utils.data.DataLoader(
        [cdp_y] * 2,
        num_workers=2,
        timeout=60,
        collate_fn=lambda frames: solver(frames[0], alpha=10).image,
        multiprocessing_context="fork",
    )
    np.testing.assert_array_equal(list(loader), [expected] * 2)


@pytest.mark.filterwarnings("ignore::fastecpr.DivergenceWarning", "ignore::fastecpr.DataWarning")
def test_reconstruct_reuses_its_solver_only_for_an_equal_operator(cdp, cdp_y):
    _memory._solvers.clear()
    for operator in (cdp, CDP(cdp.codes)):
        fastecpr.reconstruct(cdp_y, operator, preset="fast", alpha=10)
    assert len(_memory._solvers) == 1
    with pytest.warns(fastecpr.DataWarning, match="camera is flipped"):
        fastecpr.reconstruct(cdp_y, CDP(cdp.codes.conj()), preset="fast", alpha=10)
    assert len(_memory._solvers) == 2


def test_the_callers_torch_modes_do_not_reach_the_solver(cdp, cdp_solver, cdp_y):
    expected = cdp_solver(cdp_y).image
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            solver = Solver(cdp, preset="fast")
            inside = solver(cdp_y).image
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_array_equal(inside, expected)
    np.testing.assert_array_equal(solver(cdp_y).image, expected)


GUEST = """
import logging, os, random, sys, warnings
import fastecpr
assert "torch" not in sys.modules
import numpy as np, torch

def state():
    return (
        torch.get_num_threads(), torch.__config__.parallel_info(), torch.get_default_dtype(),
        torch.is_grad_enabled(), torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(),
        random.getstate(), logging.root.level, list(logging.root.handlers), np.geterr(),
        float(torch.tensor(1e-40) * 1), list(sys.path),
    )

before = state()
operator = fastecpr.CDP.random((16, 16))
y = fastecpr.simulate(np.ones((2, 16, 16)), operator, alpha=0.01)
for runtime in ("auto", "torch"):
    fastecpr.reconstruct(y, operator, preset="fast", runtime=runtime)
assert state() == before
"""


def test_the_library_is_a_silent_guest(tmp_path):
    run = subprocess.run([sys.executable, "-c", GUEST], capture_output=True, cwd=tmp_path)
    assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")
    assert not list(tmp_path.iterdir())


WARM_START_UP = """
import sys, numpy, fastecpr
operator = fastecpr.CDP.random((16, 16))
y = fastecpr.simulate(numpy.ones((16, 16)), operator, alpha=0.01)
assert fastecpr.reconstruct(y, operator, preset="fast", alpha=0.01, device="cpu").converged
print(*{"onnx", "onnxruntime", "scipy.linalg", "skimage", "triton"} & set(sys.modules))
"""


def test_a_start_up_with_warm_caches_leaves_the_slow_imports_alone(cdp_solver, cdp_y):
    cdp_solver(cdp_y, alpha=10)
    assert subprocess.check_output([sys.executable, "-c", WARM_START_UP]).split() == []
