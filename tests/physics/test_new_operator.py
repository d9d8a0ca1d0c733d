"""An operator that the package has never heard of, defined wholly in this file."""

import numpy as np
import pytest
import torch
from support import photograph, psnr

from fastecpr import Solver, simulate
from fastecpr._physics._interface import Operator
from fastecpr._physics._transforms import FarField, IlluminatedTransform
from fastecpr.kernels._cpu import _steps


class Diffusers(Operator):
    """Three random phase screens, each seen on a detector that is larger than the image."""

    def __init__(self, side):
        self.shape, self.measurement_shape = (side, side), (3, side + 5, side + 8)
        turns = torch.rand(3, side, side, generator=torch.Generator().manual_seed(0))
        self.screens = torch.exp(2j * torch.pi * turns)

    def apply(self, image):
        lit = self.screens * image[..., None, :, :] / 3**0.5
        return torch.fft.fft2(lit, s=self.measurement_shape[1:], norm="ortho")

    def apply_adjoint(self, z):
        fields = torch.fft.ifft2(z, norm="ortho")[..., : self.shape[0], : self.shape[1]]
        return (self.screens.conj() * fields).sum(-3) / 3**0.5

    def stages(self, settings):
        return settings.stages.cdp


class FusedDiffusers(Diffusers):
    def transform(self, images, kernels, use):
        detector = FarField(self.measurement_shape[1:])
        return IlluminatedTransform(self, self.screens, detector, images, kernels)


@pytest.mark.parametrize(
    ("kind", "fused"), [(Diffusers, {"crop"}), (FusedDiffusers, {"encode", "decode", "crop"})]
)
def test_a_new_operator_runs_on_the_compiled_kernels(monkeypatch, kind, fused):
    operator, truth, called = kind(48), photograph(48), set()
    operator.check()
    solver = Solver(operator, preset="fast", device="cpu", kernels="numba")

    def watch(name):
        step = getattr(_steps, name)
        monkeypatch.setattr(_steps, name, lambda *given: (called.add(name), step(*given)))

    for name in ("encode", "decode", "crop", "accept", "measure", "perturb"):
        watch(name)
    y = simulate(truth, operator, alpha=15)
    y[:, 7] = np.nan
    result = solver(y, valid=np.isfinite(y))
    assert called == fused | {"accept", "measure", "perturb"}
    assert result.converged
    assert result.noise_std == pytest.approx(7.5, rel=0.1)
    assert psnr(result.image, truth) > max(30, psnr(result.start, truth) + 3)
