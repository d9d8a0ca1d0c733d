"""An operator that the package has never heard of, defined wholly in this file."""

import numpy as np
import pytest
import torch
from support import photograph, psnr

import fastecpr
from fastecpr import Operator, Solver, simulate
from fastecpr._course._course import Experiment
from fastecpr._experiments._catalogue import EXPERIMENTS
from fastecpr._physics._model import IlluminatedTransform, Model
from fastecpr._physics._propagators import FarField
from fastecpr.kernels._cpu import _fourier, _steps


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


class FusedDiffusers(Diffusers, Model):
    def transform(self, images, kernels, use):
        detector = FarField(self.measurement_shape[1:])
        return IlluminatedTransform(self, self.screens, detector, images, kernels)


@pytest.mark.parametrize(("kind", "fused"), [(Diffusers, set()), (FusedDiffusers, {"_coded"})])
def test_a_new_operator_runs_on_the_compiled_kernels(monkeypatch, kind, fused):
    operator, truth, called = kind(48), photograph(48), set()
    operator.check()
    solver = Solver(operator, preset="fast", device="cpu", kernels="llvm")

    def watch(module, name):
        step = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *x, **kw: (called.add(name), step(*x, **kw)))

    watch(_fourier, "_coded")
    for name in ("crop", "accept", "measure", "perturb"):
        watch(_steps, name)
    y = simulate(truth, operator, alpha=15)
    y[:, 7] = np.nan
    result = solver(y, valid=np.isfinite(y))
    assert called == fused | {"crop", "accept", "measure", "perturb"}
    assert result.converged
    assert result.noise_std == pytest.approx(7.5, rel=0.1)
    assert psnr(result.image, truth) > max(30, psnr(result.start, truth) + 3)


class WithScreens(Experiment):
    def estimates(self, frame=None):
        return {"screen": self.operator.screens[0].numpy()}

    def in_words(self, estimates):
        return f"a screen of {estimates['screen'].size} pixels"


def test_a_new_experiments_estimates_reach_the_result_its_file_and_its_page(tmp_path, monkeypatch):
    monkeypatch.setitem(EXPERIMENTS, FusedDiffusers, WithScreens)
    operator = FusedDiffusers(32)
    result = Solver(operator, preset="fast")(simulate(photograph(32), operator, alpha=5))
    assert "a screen of 1024 pixels" in repr(result)
    result.save(tmp_path / "image.h5")
    for each in (result, fastecpr.load_result(tmp_path / "image.h5")):
        np.testing.assert_array_equal(each.screen, operator.screens[0])
        assert "screen's modulus" in [axes.get_title() for axes in each.plot().axes]
