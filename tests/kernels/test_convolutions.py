"""The compiled convolutions, against PyTorch in float64."""

import os
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from fastecpr.denoisers import _llvm_runtime, _models
from fastecpr.kernels._convolutions._plan import Plan, Workspace

sides = st.integers(1, 23)


@given(sides, sides, st.integers(1, 50), st.integers(1, 70), st.integers(1, 3), st.booleans())
def test_a_layer_of_any_size(height, width, inputs, outputs, frames, packed):
    generator = torch.Generator().manual_seed(height)
    image, before, weight, bias = (
        torch.randn(shape, generator=generator)
        for shape in (
            (frames, inputs, height, width),
            (frames, outputs, height, width),
            (outputs, inputs, 3, 3),
            (outputs,),
        )
    )
    plan = Plan(frames, Workspace(threads=2))
    source, target = (
        plan.features(height, width, inputs, packed),
        plan.features(height, width, outputs),
    )
    plan.convolve(source, target, weight, bias, slope=0.25, adds=True)
    source[..., :inputs], target[..., :outputs] = image.movedim(1, -1), before.movedim(1, -1)
    plan.finish()()
    exact = functional.conv2d(image.double(), weight.double(), bias.double(), padding=1)
    expected = (before + functional.leaky_relu(exact, 0.25)).movedim(1, -1)
    assert (target[..., :outputs] - expected).abs().max() < 2e-4 * inputs**0.5
    # The next layer's padding is the border, so nothing may spill into it.
    assert target._base.count_nonzero() == target.count_nonzero()


def denoised(network, image, sigma, threads):
    output = torch.empty_like(image)
    _llvm_runtime.bind(network, image, sigma, output, threads)()
    return output


@pytest.mark.parametrize("name", _models.SHIPPED)
@pytest.mark.parametrize(("height", "width"), [(37, 50), (1, 9)])
def test_each_shipped_network_on_any_number_of_threads(name, height, width):
    network = _models.network_from_onnx(_models.read_shipped(name))
    image = torch.rand(
        2, network.channels, height, width, generator=torch.Generator().manual_seed(0)
    )
    sigma = torch.tensor([0.2, 0.0])
    alone = denoised(network, image, sigma, threads=1)
    assert torch.equal(alone, denoised(network, image, sigma, threads=5))
    assert (alone - network.double()(image.double(), sigma.double())).abs().max() < 2e-5


def test_a_frame_of_nan_stays_nan_and_spoils_no_other():
    network = _models.network_from_onnx(_models.shipped(1, "small"))
    image, sigma = torch.ones(3, 1, 14, 14), torch.full((3,), 0.1)
    image[1] = torch.nan
    output = denoised(network, image, sigma, threads=1)
    assert output.isnan().flatten(1).float().mean(1).tolist() == [0, 1, 0]


@pytest.mark.skipif(torch.backends.cpu.get_cpu_capability() != "AVX512", reason="needs AVX-512")
def test_the_code_for_a_cpu_with_only_avx2():
    code = f"""
import runpy
from fastecpr.kernels._cpu._jit import WIDE
assert not WIDE
runpy.run_path({__file__!r})["test_each_shipped_network_on_any_number_of_threads"]("gray", 37, 50)
"""
    older = {"FASTECPR_CPU_NAME": "haswell", "FASTECPR_CPU_FEATURES": "+avx2,+fma"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | older, check=True)
