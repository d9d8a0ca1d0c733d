"""The training kernels, against PyTorch's own convolutions in float64."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fastecpr.denoisers._network import UNet
from fastecpr.export._training._muon import orthogonalise
from fastecpr.export._training._winograd import compiled
from fastecpr.kernels._convolutions._training import convolve


@given(
    frames=st.integers(1, 3),
    rows=st.integers(1, 2),
    columns=st.integers(1, 2),
    seed=st.integers(0, 9),
)
def test_a_compiled_network_has_the_plain_ones_output_and_gradients(frames, rows, columns, seed):
    generator = torch.Generator().manual_seed(seed)
    with torch.random.fork_rng():
        network = UNet(1, (16, 16, 48), (1, 0, 1, 1, 0))
    for parameter in network.parameters():
        parameter.data.normal_(0, 0.05, generator=generator)
    exact = copy.deepcopy(network).double()
    image, weights = torch.randn(2, frames, 1, 32 * rows, 32 * columns, generator=generator)
    found = compiled(network)(image, torch.ones(frames))
    expected = exact(image.double(), torch.ones(frames).double())
    for output in (found, expected):
        (output * weights).sum().backward()
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=1e-4)
    for ours, theirs in zip(network.parameters(), exact.parameters(), strict=True):
        # A feature within rounding of zero may take the other slope.
        assert (ours.grad - theirs.grad).norm() < 0.02 * theirs.grad.norm()


def test_features_that_are_not_whole_tiles_are_refused():
    with pytest.raises(ValueError, match="multiples"):
        convolve(torch.zeros(1, 6, 8, 16), torch.zeros(16, 16, 3, 3))


@pytest.mark.parametrize("shape", [(16, 144), (96, 48)])
def test_an_update_keeps_its_singular_vectors_and_gets_values_near_one(shape):
    matrices = torch.randn(2, *shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    core = left.mT @ orthogonalise(matrices) @ right.mT
    values = core.diagonal(dim1=1, dim2=2)
    assert 0.6 < values.min() <= values.max() < 1.25
    torch.testing.assert_close(core, values.diag_embed(), rtol=0, atol=1e-3)
