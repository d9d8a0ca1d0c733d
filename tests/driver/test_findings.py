"""The findings that no other file of tests asks for by their codes."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import counts, write_hdf5
from support import photograph

import fastecpr
from benchmarks.quality._leds import stack
from benchmarks.quality._mishaps import Beamline
from benchmarks.quality._specimens import holograms
from benchmarks.quality.objects import isolated_object, record
from fastecpr import OSF, NearField, Ptychography, reconstruct, simulate
from fastecpr._api._records import take_diagnosis
from fastecpr._experiments._osf import _trust
from fastecpr._experiments._osf._experiment import Patterns

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")


def kinds(result):
    return {finding.code: finding.kind for finding in result.diagnosis}


def test_every_code_is_tested():
    package, tests = Path(fastecpr.__file__).parent, Path(__file__).parents[1]
    source, tested = (
        "".join(path.read_text() for path in folder.rglob("*.py")) for folder in (package, tests)
    )
    codes = set(re.findall(r'Finding\(\s*"([a-z-]+)"', source))
    assert len(codes) > 30
    assert [code for code in codes if f'"{code}"' not in tested] == []


def test_noise_that_is_given_too_low(cdp_solver, cdp_y):
    assert kinds(cdp_solver(cdp_y, alpha=3))["above-noise"] == "doubt"


@pytest.mark.parametrize(("power", "code"), [(2, "intensities"), (0.5, "roots")])
def test_the_wrong_power(cdp_solver, cdp_y, power, code):
    assert kinds(cdp_solver(cdp_y**power))[code] == "doubt"


def test_an_inverted_mask(cdp_solver, cdp_y):
    dead = np.indices((64, 64))[0] % 3 == 0
    assert "mask-inverted" in kinds(cdp_solver(cdp_y * ~dead, valid=dead))


def test_detail_that_is_diffracted_past_the_detector():
    for number, is_lost in ((0.03, False), (0.002, True)):
        y = holograms("beads", (number,), 64).y
        result = reconstruct(y, NearField((64, 64), fresnel_numbers=[number]), preset="fast")
        assert ("detail-lost" in kinds(result)) == is_lost


def test_a_probe_that_changes():
    line = Beamline("chip", 32, 200, 3.5, 2e5, is_raster=False, seed=1)
    slopes = np.multiply.outer(np.linspace(-0.4, 0.4, 200), np.linspace(-2, 2, 32))
    light = line.light(probes=line.probe(1) * (1 + slopes[:, None]))
    y = np.sqrt(np.random.default_rng(0).poisson(light))
    assert "probe-change" in kinds(reconstruct(y, Ptychography(line.positions), preset="fast"))


@pytest.mark.parametrize("code", ["no-agreement", "support-collapsed"])
def test_runs_that_do_not_agree(monkeypatch, code):
    def collapsed(experiment, fit, course):
        support = torch.zeros_like(fit.support)
        support[:2, :2] = True
        return finished(experiment, replace(fit, support=support), course)

    finished = Patterns.finished
    monkeypatch.setitem(_trust._LEAST_AGREEMENT, 2, 1.1)
    monkeypatch.setattr(Patterns, "most_solves", 0.5)
    if code == "support-collapsed":
        monkeypatch.setattr(Patterns, "finished", collapsed)
    y = np.sqrt(record(isolated_object(0, "parts", 28, False), (112, 128), 1e7, (), 0)[0])
    result = reconstruct(y, OSF((56, 64), (112, 128), "auto"), preset="fast")
    assert kinds(result) == {code: "failure"}


def test_a_tile_that_does_not_predict(monkeypatch, rng):
    for name, value in (("_SIDE", 40), ("_WIDEST", 40), ("_OVERLAP", 4)):
        monkeypatch.setattr(f"fastecpr._experiments._fourier._tiles.{name}", value)
    case = stack("cells", side=76, leds=7, flaws=0)
    y = case.y.copy()
    for frame in y:
        frame[40:, 40:] = np.roll(frame[40:, 40:], rng.integers(36, size=2), (0, 1))
    (finding,) = (
        finding
        for finding in reconstruct(y, case.operator(calibrate=False), preset="fast").diagnosis
        if finding.code == "tiles"
    )
    assert "1 of 4 tiles" in finding.evidence
    assert "row 36 and column 36" in finding.evidence


@pytest.mark.usefixtures("in_a_new_folder")
def test_what_a_file_gets_wrong():
    def solved(name):
        return reconstruct(fastecpr.load(name, intensity=True, shape=(24, 24)), preset="fast")

    np.save("a.npy", counts(4.0).astype(np.uint16))
    assert kinds(solved("a.npy"))["wrapped-counts"] == "mended"
    fields = {"data": counts(), "image_center": [9, 9, 0]}
    write_hdf5("a.cxi", {f"entry_1/instrument_1/detector_1/{k}": v for k, v in fields.items()})
    assert kinds(solved("a.cxi"))["beam-moved"] == "mended"


def test_the_words_of_an_earlier_release():
    stored = {"diagnosis": "", "notes": "look again", "error": "", "blank": False, "residual": 1.0}
    (finding,) = take_diagnosis({name: np.asarray(value) for name, value in stored.items()})
    assert (finding.code, finding.evidence) == ("note", "look again")


def test_a_clean_pattern_has_not_stalled():
    for seed, kind in enumerate(("parts", "holes", "bars")):
        y = np.sqrt(record(isolated_object(seed, kind, 28, False), (112, 128), 1e8, (), 0)[0])
        assert not reconstruct(y, OSF((56, 64), (112, 128), "auto"), preset="fast").stalled
    y = simulate(photograph(64), OSF((64, 64)), alpha=3)
    assert not reconstruct(y, OSF((64, 64)), preset="fast").stalled
