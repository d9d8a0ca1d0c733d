"""What we ask of CUDA, ONNX Runtime's GPU providers and TensorRT, seen through stand-ins."""

import sys
from types import SimpleNamespace
from unittest import mock

import onnxruntime
import pytest
import torch

from fastecpr import BackendError, Solver, export
from fastecpr._base._recording import CAPTURE_LOCK
from fastecpr._cli import _info
from fastecpr.denoisers import _models, _onnx_runtime

without_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")


def gpu_tensor(address, *shape):
    return SimpleNamespace(shape=shape, device=torch.device("cuda", 1), data_ptr=lambda: address)


@pytest.mark.parametrize("tensorrt", [False, True])
def test_providers_get_our_stream_and_our_memory(monkeypatch, tmp_path, tensorrt):
    model = _models.shipped(1)
    real = _onnx_runtime.open_session(model, [(_onnx_runtime.CPU, {})], 1)
    session = mock.MagicMock(get_inputs=real.get_inputs, get_outputs=real.get_outputs)
    opened = mock.Mock(return_value=session)
    session.get_providers = lambda: [name for name, _ in opened.call_args.args[2]]
    monkeypatch.setattr(onnxruntime, "InferenceSession", opened)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "some GPU")
    monkeypatch.setenv("FASTECPR_CACHE", str(tmp_path))
    monkeypatch.setattr(_onnx_runtime, "_reads_copies", lambda *_: False)

    def bind(side):
        image, output = gpu_tensor(100, 2, 1, side, side), gpu_tensor(300, 2, 1, side, side)
        return _onnx_runtime.bind(model, image, gpu_tensor(200, 2), output, 1, 77, tensorrt)

    bind(8)()
    providers = opened.call_args.args[2]
    assert providers[0][0] == (_onnx_runtime.TENSORRT if tensorrt else _onnx_runtime.CUDA)
    for _, options in providers:
        assert (options["user_compute_stream"], options["device_id"]) == ("77", "1")
        assert not any("graph" in name or "fp16" in name for name in options)
    binding, run_options = session.run_with_iobinding.call_args.args
    bound = [call.args for call in binding.method_calls]
    assert [(a[0], a[1], a[2], a[-1]) for a in bound] == [
        ("image", "cuda", 1, 100),
        ("sigma", "cuda", 1, 200),
        ("denoised", "cuda", 1, 300),
    ]
    assert run_options.get_run_config_entry("disable_synchronize_execution_providers") == "1"
    bind(8), bind(16)
    assert len(list(tmp_path.glob("tensorrt/*"))) == 2 * tensorrt


@without_gpu
@pytest.mark.filterwarnings("ignore:Specified provider")
@pytest.mark.parametrize(
    ("provider", "remedy"),
    [(_onnx_runtime.CUDA, "onnxruntime-gpu"), (_onnx_runtime.TENSORRT, "pip install")],
)
def test_a_provider_that_cannot_load_is_an_error_and_not_the_cpu(provider, remedy):
    with pytest.raises(BackendError, match=f"{provider} does not load.*{remedy}"):
        _onnx_runtime.open_session(_models.shipped(1), [(provider, {})], 1)


@without_gpu
def test_cuda_and_triton_are_errors_without_a_gpu(cdp, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(BackendError, match="CUDA"):
        Solver(cdp, device="cuda")
    with pytest.raises(BackendError, match="triton"):
        Solver(cdp, kernels="triton")


def test_a_session_opens_and_first_runs_while_no_capture_can(monkeypatch):
    monkeypatch.setattr(_onnx_runtime, "_reads_copies", lambda *_: False)
    held, session = [], mock.MagicMock()
    real = _onnx_runtime.open_session(_models.shipped(1), [(_onnx_runtime.CPU, {})], 1)
    session.configure_mock(get_inputs=real.get_inputs, get_outputs=real.get_outputs)
    session.get_providers = lambda: [_onnx_runtime.CUDA]

    def noted(*_, **__):
        held.append(CAPTURE_LOCK._is_owned())
        return session

    session.run_with_iobinding = noted
    monkeypatch.setattr(onnxruntime, "InferenceSession", noted)
    monkeypatch.setattr(onnxruntime, "preload_dlls", noted)
    _onnx_runtime._load_cuda_libraries.cache_clear()
    image = gpu_tensor(100, 1, 1, 8, 8)
    _onnx_runtime.bind(_models.shipped(1), image, gpu_tensor(200, 1), image, 1, 77, False)()
    assert held == [True, True, True, False]


def test_another_major_version_of_cuda_is_named(monkeypatch):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [_onnx_runtime.CUDA])
    monkeypatch.setattr(onnxruntime, "cuda_version", "12.8")
    for version, obstacle in (("12.4", False), ("13.0", True)):
        monkeypatch.setattr(torch.version, "cuda", version)
        assert (
            "CUDA 12, and PyTorch" in str(_onnx_runtime.obstacle(False, torch.device("cuda")))
        ) == obstacle


def test_an_engine_that_has_lost_precision_is_refused():
    tensors = torch.zeros(1, 1, 16, 16), torch.ones(1), torch.zeros(1, 1, 16, 16)
    model, flags = _models.shipped(1, "small"), {"trt_fp16_enable": "True"}
    exact = _onnx_runtime.bind(model, *tensors, 1, None, False)
    _onnx_runtime._check_engine(model, exact, tensors, flags)
    with pytest.raises(BackendError, match="too little precision"):
        _onnx_runtime._check_engine(
            model, lambda: tensors[2].copy_(tensors[2].bfloat16()), tensors, flags
        )


def test_info_builds_no_engine(monkeypatch):
    monkeypatch.setattr(_info, "choose_backend", lambda *_: SimpleNamespace(device=None))
    monkeypatch.setattr(_info, "choose_denoiser", lambda *_: None)
    monkeypatch.setattr(_info.util, "find_spec", lambda name: True)
    assert _info._obstacle(_info._Choice("cuda", "triton", "tensorrt")) is None


def test_an_engine_is_built_strongly_typed_for_the_asked_sizes(monkeypatch, tmp_path):
    model, path = tmp_path / "gray.onnx", tmp_path / "gray.engine"
    model.write_bytes(_models.shipped(1))
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    with pytest.raises(BackendError, match="pip install tensorrt"):
        export.build_engine(model, path, shape=(30, 40))

    tensorrt = mock.MagicMock()
    tensorrt.NetworkDefinitionCreationFlag.STRONGLY_TYPED = 1
    builder = tensorrt.Builder()
    ports = SimpleNamespace(name="image", shape=(-1, 1, -1, -1)), SimpleNamespace(name="sigma")
    builder.create_network().get_input = ports.__getitem__
    monkeypatch.setitem(sys.modules, "tensorrt", tensorrt)
    builder.build_serialized_network.return_value = None
    with pytest.raises(BackendError, match="could not build"):
        export.build_engine(model, path, shape=(30, 40))
    assert not path.exists()

    builder.build_serialized_network.return_value = memoryview(b"plan")
    assert export.build_engine(model, path, shape=(30, 40), max_batch=4).read_bytes() == b"plan"
    builder.create_network.assert_called_with(2)
    builder.create_builder_config().set_flag.assert_not_called()
    assert builder.create_optimization_profile().set_shape.call_args_list[-2:] == [
        mock.call("image", (1, 1, 30, 40), (4, 1, 30, 40), (4, 1, 30, 40)),
        mock.call("sigma", (1,), (4,), (4,)),
    ]


@pytest.mark.parametrize("copied", [None, "image", "sigma"])
def test_an_input_that_is_copied_when_it_is_bound_is_not_stale(monkeypatch, recwarn, copied):
    noisy, sigma, output = torch.zeros(1, 1, 8, 8), torch.ones(1), torch.zeros(1, 1, 8, 8)
    real = _onnx_runtime.open_session(_models.shipped(1), [(_onnx_runtime.CPU, {})], 1)
    session, seen = mock.MagicMock(get_inputs=real.get_inputs, get_outputs=real.get_outputs), {}

    def bind_input(name, *_):
        tensor = {"image": noisy, "sigma": sigma}[name]
        seen[name] = tensor.clone() if name == copied else tensor

    session.io_binding().bind_input = bind_input
    session.run_with_iobinding = lambda *_: output.copy_(seen["image"] + seen["sigma"])
    monkeypatch.setattr(_onnx_runtime, "open_session", lambda *_: session)
    run = _onnx_runtime.bind(b"", noisy, sigma, output, 1, 77, False)
    noisy.fill_(3), sigma.fill_(4), run()
    assert (output == 7).all()
    assert len(recwarn) == (copied is not None)
