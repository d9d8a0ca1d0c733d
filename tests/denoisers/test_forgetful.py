"""A denoiser that remembers its last answer is made to forget it, and no other is touched."""

import functools

import numpy as np
import pytest
import torch
from support import photograph

from fastecpr import CDP, Solver, denoisers, simulate

CODED = CDP.random((16, 16))
Y = simulate(photograph(16), CODED, alpha=15)


def smoothed(image, sigma):
    return (image + torch.nn.functional.avg_pool2d(image, 3, 1, 1)) / 2


class Rebinding:
    def __call__(self, image, sigma):
        self.last = (smoothed(image, sigma) + getattr(self, "last", image)) / 2
        return self.last


class InPlace(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("last", torch.zeros(1, 1, 16, 16))
        self.is_fresh = True

    def forward(self, image, sigma):
        self.last.copy_((smoothed(image, sigma) + (image if self.is_fresh else self.last)) / 2)
        self.is_fresh = False
        return self.last


def solved(denoiser):
    return Solver(CODED, preset="fast", denoiser=denoiser, device="cpu")(Y, alpha=15).image


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize("kind", [Rebinding, InPlace])
def test_its_image_is_that_of_a_fresh_one_for_each_call(kind):
    expected, kept = solved(lambda image, sigma: kind()(image, sigma)), kind()
    for wrapped in (kept, kept.__call__, functools.partial(kept), lambda x, s: kept(x, s)):
        np.testing.assert_array_equal(solved(wrapped), expected)


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
def test_what_a_denoiser_only_notes_is_left_to_it():
    class Noting:
        def __call__(self, image, sigma):
            self.seen = image.clone()
            return smoothed(image, sigma)

    solved(noting := Noting())
    assert noting.seen.any()


def test_a_shipped_network_as_a_module_gives_the_shipped_image():
    realtime = Solver(CODED, preset="realtime", device="cpu")
    own = Solver(CODED, preset="realtime", device="cpu", denoiser=denoisers.network("gray-small"))
    np.testing.assert_allclose(own(Y, alpha=15).image, realtime(Y, alpha=15).image, atol=0.02)
    assert denoisers.network("complex")(torch.ones(2, 2, 9, 9), 0.1).shape == (2, 2, 9, 9)
    with pytest.raises(ValueError, match="gray-small"):
        denoisers.network("grey")
