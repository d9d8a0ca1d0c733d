"""Each kernel, operator and denoiser alone, at 128x128, on each back end."""

import pytest
import torch
from support import copy_state, needs_package_for, random_state, transform_of

from benchmarks.speed.cases import on_gpu, problem
from fastecpr._base._threads import torch_threads
from fastecpr._driver._backends import choose_backend
from fastecpr._driver._graphs import recorder_for
from fastecpr.denoisers._choice import choose_denoiser

SIDE, PATTERNS = 128, 4
KERNEL_SETS = [
    ("cpu", "llvm"),
    ("cpu", "torch"),
    on_gpu("cuda", "triton"),
    on_gpu("cuda", "torch"),
]

STEPS = {
    "encode": lambda k, s, z, codes: k.encode(s.image, codes, z),
    "decode": lambda k, s, z, codes: k.decode(z, codes, s.controls, s.noisy),
    "crop": lambda k, s, *_: k.crop(s.image, s.controls, s.noisy),
    "accept": lambda k, s, *_: k.accept(s.noisy, s),
    "measure_exact": lambda k, s, z, _: k.measure(z.flatten(1), s, False),
    "measure_laplace": lambda k, s, z, _: k.measure(z.flatten(1), s, True),
    "update_variances": lambda k, s, *_: k.update_variances(s),
    "perturb": lambda k, s, *_: k.perturb(s),
    "project_modulus": lambda k, s, z, _: k.project_modulus(z.flatten(2), s.y),
}


@pytest.fixture(autouse=True)
def _as_in_the_solver():
    with torch_threads(1):
        yield


@pytest.mark.parametrize(("device", "kernels"), KERNEL_SETS)
@pytest.mark.parametrize("step", [*STEPS, "project_support"])
def test_kernel(benchmark, timed, step, device, kernels):
    benchmark.group = f"kernel {step}"
    backend = choose_backend(device, kernels)
    sizes = {"frames": 1, "height": SIDE, "width": SIDE, "count": PATTERNS * SIDE**2}
    state = copy_state(random_state(0, **sizes), backend.device)
    z = state.z2.clone().view(1, 1, PATTERNS, SIDE, SIDE)
    codes, support = z[0, 0].sgn(), state.support[:, None].to(torch.uint8)
    if step == "project_support":
        tensors = state.noisy, support, state.controls, state.image, state.average
        timed(lambda: backend.kernels.project_support(*tensors))
    else:
        timed(lambda: STEPS[step](backend.kernels, state, z, codes))
    assert state.z1.isfinite().all()


@pytest.mark.parametrize(("device", "kernels"), KERNEL_SETS)
@pytest.mark.parametrize("kind", ["cdp", "osf"])
def test_operator_there_and_back(benchmark, timed, kind, device, kernels):
    benchmark.group = f"operator {kind}"
    backend, (truth, operator, _) = choose_backend(device, kernels), problem(kind, SIDE)
    image = torch.tensor(truth, device=backend.device)[None, None]
    transform = transform_of(operator, image, backend.kernels)
    back, upright = torch.zeros_like(image), random_state(0).controls.to(image)
    timed(lambda: transform.adjoint(transform.forward(image), upright, back))
    torch.testing.assert_close(back, image, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("device", "runtime"),
    [
        ("cpu", "llvm"),
        ("cpu", "onnxruntime"),
        ("cpu", "torch"),
        *[on_gpu("cuda", runtime) for runtime in ("triton", "torch", "onnxruntime", "tensorrt")],
    ],
)
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("channels", [1, 3])
def test_denoiser(benchmark, timed, channels, threads, device, runtime):
    if device == "cuda":
        needs_package_for(runtime)
    benchmark.group = f"denoiser, {channels} channels"
    recorder = recorder_for(choose_backend(device, "auto"), SIDE**2)
    place = recorder.device
    with recorder.active():
        noisy = 1 + 0.1 * torch.randn(1, channels, SIDE, SIDE, device=place)
        denoiser = choose_denoiser(None, runtime, place)
        bound = denoiser.bind(noisy, noisy.new_tensor([0.1]), threads, recorder.stream_handle)
        timed(bound.run)
        assert bound.output.std() < 0.03
