"""The recorded tests for a bench's flaws spare only frames that a refit would leave as they are."""

import numpy as np
import pytest
from support import photograph

from fastecpr import CDP, Solver
from fastecpr._experiments._cdp import _experiment
from fastecpr._experiments._cdp._inspection import shows_no_flaw

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
SIDE = 48
CODED = CDP.random((SIDE, SIDE))


def readings(flaw, size, alpha):
    image, rng = photograph(SIDE).astype(complex), np.random.default_rng(0)
    if flaw == "centre":
        image *= np.exp(2j * np.pi * 0.4 * size * np.arange(SIDE) / SIDE)
    if flaw == "phase":
        image *= np.exp(1j * size * rng.standard_normal(image.shape))
    light = abs(np.fft.fft2(CODED.codes * image, norm="ortho")) ** 2 / 4
    if flaw == "flux":
        light *= 1 + size * np.array([0.4, -0.2, 0.1, -0.3])[:, None, None]
    if flaw == "background":
        light += size * light.mean()
    if flaw == "blur":
        light += 0.3 * size * ((np.roll(light, 1, 1) + np.roll(light, -1, 1)) / 2 - light)
    return np.sqrt(abs(light + alpha * light**0.5 * rng.standard_normal(light.shape)), dtype="f4")


@pytest.mark.parametrize("alpha", [2, 12])
@pytest.mark.parametrize("flaw", ["centre", "phase", "flux", "background", "blur"])
def test_they_change_no_result_and_spare_a_frame_without_a_flaw(monkeypatch, flaw, alpha):
    solver, spared = Solver(CODED, preset="fast"), []

    def noting(fit):
        spared.append(shows_no_flaw(fit))
        return spared[-1]

    for size in (0, 0.003, 0.01, 0.03, 0.1, 0.3):
        y = readings(flaw, size, alpha)
        monkeypatch.setattr(_experiment, "shows_no_flaw", lambda _: False)
        expected = solver(y)
        monkeypatch.setattr(_experiment, "shows_no_flaw", noting)
        spared.clear()
        result = solver(y)
        np.testing.assert_array_equal(result.image, expected.image)
        assert result.diagnosis == expected.diagnosis
        assert all(spared) or size
    assert not spared[0]
