"""Launches and bytes of one EC iteration outside the denoiser. Run with -s to see the table.

Counted on meta tensors, so it needs no GPU. A launch's bytes are the sizes of the tensors that it
is given or returns, each counted once.
"""

import math

import pytest
import torch
from support import transform_of
from torch.utils._pytree import tree_leaves
from triton_harness import Tape, needs_triton

from benchmarks.speed.cases import problem
from fastecpr._ec._iteration import Iteration
from fastecpr.denoisers._contract import BoundDenoiser
from fastecpr.kernels import _reference
from fastecpr.kernels._interface import State


def count(kind, kernels, laplace):
    image = torch.empty(1, 1, 128, 128, device="meta")
    transform = transform_of(problem(kind, 128)[1], image, kernels)
    state = State.allocate(image.shape, transform.count, image.device)
    nothing = BoundDenoiser(lambda: None, image, capturable=True)
    tape = Tape(Iteration(state, transform, nothing, kernels, laplace), run_programs=False)
    ffts = other = moved = 0
    for call in tape.work():
        leaves = tree_leaves([call.arguments, call.keywords, call.result])
        tensors = {id(leaf): leaf for leaf in leaves if isinstance(leaf, torch.Tensor)}
        moved += sum(math.prod(t.shape) * t.element_size() for t in tensors.values())
        is_fft = "fft" in str(call.function)
        ffts, other = ffts + is_fft, other + (not is_fft and not call.is_triton)
    return tape.triton_launches().total(), ffts, other, moved / 1e6


@needs_triton
@pytest.mark.parametrize("posterior", ["exact", "laplace"])
@pytest.mark.parametrize("kind", ["cdp", "osf"])
def test_triton_traffic(kind, posterior):
    from fastecpr.kernels._gpu import _steps as _triton

    fused, plain = (count(kind, k, posterior == "laplace") for k in (_triton, _reference))
    for name, (triton, ffts, other, megabytes) in (("Triton", fused), ("unfused", plain)):
        print(
            f"\n| {kind} | {posterior} | {name} | {triton} | {ffts} | {other} | {megabytes:.1f} |"
        )
    assert fused[0] <= 6
    assert fused[3] < plain[3] / 2
