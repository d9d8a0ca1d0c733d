"""The GPU path on a GPU. Skipped where there is none."""

import kernel_checks
import pytest
import torch
from support import needs_package_for, photograph, psnr

from fastecpr import CDP, OSF, BackendError, Solver, export, simulate
from fastecpr._cli import main
from fastecpr.denoisers import _models

pytestmark = pytest.mark.gpu
CUDA = torch.device("cuda")


@pytest.fixture
def kernels():
    from fastecpr.kernels._gpu import _steps as _triton

    return _triton


@pytest.mark.parametrize("step", kernel_checks.STEPS)
@pytest.mark.parametrize("turn", [0, 3, 6])
def test_triton_on_gpu_matches_the_reference(kernels, step, turn):
    sizes = {"frames": 3, "channels": 3, "height": 45, "width": 45, "count": 50_001}
    kernel_checks.check_step(kernels, step, CUDA, turn=turn, **sizes)


def test_triton_on_gpu_draws_white_noise_and_keeps_nan(kernels):
    kernel_checks.check_noise(kernels, CUDA)
    kernel_checks.check_nan_survives(kernels, CUDA)


@pytest.mark.parametrize("name", _models.SHIPPED)
@pytest.mark.parametrize("sizes", [(3, 37, 50), (1, 1, 9), (2, 256, 200)])
def test_triton_network_on_gpu_matches_pytorch(name, sizes):
    kernel_checks.check_network(name, *sizes, CUDA)


@pytest.mark.parametrize("runtime", ["triton", "torch", "onnxruntime", "tensorrt"])
@pytest.mark.parametrize(("operator", "slack"), [(CDP.random((64, 60)), 0.1), (OSF((64, 60)), 1.5)])
def test_triton_on_gpu_solves_as_the_cpu_does(operator, slack, runtime, tmp_path, monkeypatch):
    monkeypatch.setenv("FASTECPR_CACHE", str(tmp_path))
    needs_package_for(runtime)
    gpu = Solver(operator, preset="fast", device="cuda", runtime=runtime)
    cpu, truth = Solver(operator, preset="fast", device="cpu"), photograph(64, 60)
    frames = {a: torch.from_numpy(simulate(truth, operator, alpha=a)).to(CUDA) for a in (2, 5)}
    images = {alpha: gpu(y, alpha=alpha).image for alpha, y in frames.items()}
    for alpha, y in frames.items():
        assert images[alpha].is_cuda
        expected = psnr(cpu(y.cpu().numpy(), alpha=alpha).image, truth, True)
        assert psnr(images[alpha].cpu().numpy(), truth, True) == pytest.approx(expected, abs=slack)
        assert torch.equal(gpu(y, alpha=alpha).image, images[alpha])
    assert bool(list(tmp_path.rglob("*.engine"))) == (runtime == "tensorrt")


def test_gpu_is_the_default_and_an_absent_one_is_an_error(cdp):
    assert Solver(cdp).device.type == "cuda"
    with pytest.raises(BackendError, match="no device"):
        Solver(cdp, device=f"cuda:{torch.cuda.device_count()}")


def test_gpu_check_passes():
    assert main(["info", "--check"]) == 0


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_gpu_engine_builds(tmp_path, precision):
    pytest.importorskip("tensorrt")
    model = export.to_onnx("gray", tmp_path / "gray.onnx", precision=precision).path
    engine = export.build_engine(model, tmp_path / "gray.engine", shape=(64, 64), max_batch=2)
    assert engine.stat().st_size > 100_000
