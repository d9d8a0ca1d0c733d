"""A whole solve as one ONNX file."""

import runpy
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from PIL import Image
from support import photograph, psnr

import fastecpr
from fastecpr import CDP, NearField, Solver, export
from fastecpr._cli import main

TRUTH = photograph(16)
pytestmark = pytest.mark.usefixtures("in_a_new_folder")


def test_the_command_exports_a_solve_that_onnx_runtime_runs_alone():
    Image.fromarray(TRUTH.astype(np.uint8)).save("photo.png")
    assert main(["simulate", "photo.png", "--alpha", "15", "-o", "measured.npz"]) == 0
    words = "export measured.npz --solve --preset realtime -o solver.onnx"
    assert main(words.split()) == 0
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "run_onnx.py"))
    ours = fastecpr.reconstruct(fastecpr.load("measured.npz"), preset="realtime").image
    assert psnr(np.load("image.npy"), TRUTH) > psnr(ours, TRUTH) - 0.3
    assert str(Path(fastecpr.__file__).parent).encode() not in Path("solver.onnx").read_bytes()


def test_a_batch_of_holograms_gives_the_two_parts_of_each_field():
    fast = fastecpr.PRESETS["fast"]
    preset = fast.replace(near_field_stages=[fast.near_field_stages[0].shortened(1)])
    operator = NearField((16, 16), fresnel_numbers=0.3)
    module = Solver(operator, preset=preset).module()
    export.to_onnx(module, "solver.onnx", batch=2)
    fields = np.exp(-np.array([0.2 + 0.5j, 0.4j])[:, None, None] * TRUTH / 255)
    y, alpha = np.float32(fastecpr.simulate(fields, operator, alpha=0.02)), np.float32([0.02, 0.03])
    session = onnxruntime.InferenceSession("solver.onnx", providers=["CPUExecutionProvider"])
    (parts,) = session.run(["image"], {"y": y, "alpha": alpha})
    expected = module(torch.tensor(y), torch.tensor(alpha)).detach()
    np.testing.assert_allclose(parts @ [1, 1j], expected, atol=5e-3)


def test_a_file_that_falls_short_or_cannot_be_made_is_not_written():
    coded, realtime = CDP.random((8, 8)), fastecpr.PRESETS["realtime"]
    preset = realtime.replace(cdp_stages=[realtime.cdp_stages[0].shortened(1)])
    module = Solver(coded, preset=preset, denoiser=lambda image, sigma: image * 1).module()
    module.projections = 1
    with pytest.raises(ValueError, match="more projections"):
        export.to_onnx(module, "solver.onnx")
    branching = Solver(coded, preset=preset, denoiser=lambda x, sigma: x if sigma > 0 else -x)
    with pytest.raises(ValueError, match="not branch on their values"):
        export.to_onnx(branching, "solver.onnx")
    with pytest.raises(ValueError, match="precision"):
        export.to_onnx(module, "solver.onnx", precision="fp16")
    assert not list(Path().iterdir())
