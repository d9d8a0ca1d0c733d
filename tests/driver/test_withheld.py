"""The verdict by withheld readings, and the causes that it names."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import run
from hypothesis import given
from hypothesis import strategies as st
from support import photograph, psnr

import fastecpr
from benchmarks.quality import _specimens
from benchmarks.quality._scans import scan
from fastecpr import CDP, OSF, NearField, Ptychography, reconstruct, simulate
from fastecpr._ec._withheld import Withheld, pieces
from fastecpr._noise._estimation import Noise
from fastecpr._noise._score import Sample, score

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning", "ignore:the iteration div")
CODED = CDP.random((48, 48))
TRUTH = photograph(48)
# The patterns of the same image behind other codes.
OTHERS = CDP.random((48, 48), seed=1).forward(TRUTH)


def causes(result):
    failures = [finding.code for finding in result.diagnosis if finding.kind == "failure"]
    assert result.failed == bool(failures)
    assert not (result.failed and result.converged)
    return failures


def counted(amplitudes, photons, seed=0):
    power = abs(amplitudes) ** 2
    return np.sqrt(np.random.default_rng(seed).poisson(photons * power / power.mean()), dtype="f4")


def prediction(share, noise_sd, seed, count=2400):
    """It has this share of a signal of unit variance, over a featureless pattern."""
    rng = np.random.default_rng(seed)
    known, unknown, noise, featureless = rng.standard_normal((4, count))
    featureless = 100 + 5 * featureless
    predicted = featureless + share**0.5 * known
    readings = predicted + (1 - share) ** 0.5 * unknown + noise_sd * noise
    sample = Sample(readings, predicted, featureless, np.arange(count) % 24)
    return score(sample, Noise("gaussian", noise_sd**2))


@given(share=st.floats(0.1, 0.95), noise_sd=st.floats(0.01, 1), seed=st.integers(0, 99))
def test_the_score_is_the_share_of_the_signal_that_is_predicted(share, noise_sd, seed):
    found = prediction(share, noise_sd, seed)
    assert found.explained == pytest.approx(share, abs=4 * found.error + 0.1 * noise_sd**2)


def test_its_standard_error_is_its_scatter():
    scores = [prediction(0.6, 0.3, seed) for seed in range(60)]
    scatter = np.std([each.explained for each in scores])
    assert np.mean([each.error for each in scores]) == pytest.approx(scatter, rel=0.35)


def test_one_prediction_beats_another_only_clearly():
    better, same, worse = (
        prediction(share, 0.3, seed) for seed, share in enumerate((0.9, 0.9, 0.6))
    )
    assert better.beats(worse)
    assert not any([worse.beats(better), better.beats(same), same.beats(better)])


def test_pieces_are_whole_blocks_of_a_small_share():
    numbers = pieces((2, 64, 96), (4, 4))
    assert float((numbers > 0).float().mean()) == 1 / 32
    blocks = numbers.unfold(1, 4, 4).unfold(2, 4, 4).flatten(3)
    assert (blocks == blocks[..., :1]).all()


@pytest.mark.parametrize("operator", [CODED, OSF((48, 48))])
def test_a_prediction_owes_nothing_to_its_readings_and_the_image_has_them_all(
    operator, monkeypatch
):
    predictions, withhold, rejoin = [], Withheld.withhold, Withheld.rejoin

    def spoiling(withheld):
        withhold(withheld)
        withheld.readings.mul_(factor)

    def noting(withheld, image):
        rejoin(withheld, image)
        predictions.append(withheld.predicted.clone())

    monkeypatch.setattr(Withheld, "withhold", spoiling)
    monkeypatch.setattr(Withheld, "rejoin", noting)
    y, images = simulate(TRUTH, operator, alpha=3), []
    for factor in (1, 1.1):  # noqa: B007
        images.append(reconstruct(y, operator, alpha=3, preset="fast").image)
    torch.testing.assert_close(predictions[0], predictions[-1], rtol=0, atol=0)
    assert psnr(images[0], images[1]) < 60


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_own", [False, True])
def test_coded_patterns(seed, is_own):
    own = fastecpr.LinearOperator(TRUTH.shape, CODED.forward, CODED.adjoint)
    operator, z = own if is_own else CODED, CODED.forward(TRUTH)
    right = reconstruct(counted(z, 30, seed), operator, preset="fast")
    assert (causes(right), right.converged) == ([], True)
    assert right.explained > 0.8
    assert causes(reconstruct(counted(OTHERS, 30, seed), operator, preset="fast")) == ["no-fit"]
    reversed_frames = reconstruct(counted(z[::-1], 30, seed), operator, preset="fast")
    assert causes(reversed_frames) == ["no-fit"] * is_own
    assert (reversed_frames.explained > 0.8) != is_own
    dark = reconstruct(counted(z, 0.005, seed), operator, preset="fast")
    assert causes(dark) in (["too-little-light"], ["no-fit"], ["diverged"])


def test_an_empty_field_in_good_light_passes():
    flat = np.full(TRUTH.shape, 100.0)
    assert causes(reconstruct(simulate(flat, CODED, alpha=2), CODED, alpha=2, preset="fast")) == []
    operator = NearField((64, 64), fresnel_numbers=0.03)
    assert causes(reconstruct(counted(np.ones((64, 64)), 1e4), operator, preset="fast")) == []


@pytest.mark.parametrize("seed", range(2))
def test_holograms(seed):
    z = _specimens.propagated(_specimens.specimen("beads", 192, seed), 0.015)[32:-32, 32:-32]

    def solved(number, photons):
        operator = NearField(z.shape, fresnel_numbers=number)
        return reconstruct(counted(z, photons, seed), operator, preset="fast")

    assert causes(solved(0.015, 3000)) == []
    assert causes(solved(0.015, 0.1)) == ["too-little-light"]
    for factor in (0.5, 2):
        (finding,) = (f for f in solved(0.015 * factor, 3000).diagnosis if f.kind != "found")
        assert finding.code == "wrong-distance"
        named = float(re.search(r"about ([\d.]+) times", finding.evidence)[1])
        assert named == pytest.approx(factor, rel=0.1)


@pytest.mark.parametrize("photons", [2e3, 2e5])
def test_scans(photons):
    case = scan("chip", photons, frames=100, side=32, step=4, seed=1)

    def solved(positions, y=case.y):
        return reconstruct(y, Ptychography(positions, case.guess), preset="fast")

    right = solved(case.positions)
    assert [finding for finding in right.diagnosis if finding.kind != "found"] == []
    exchanged = solved(case.positions[:, ::-1])
    assert not exchanged.failed
    assert np.linalg.det(exchanged.stage) < 0
    if photons > 1e4:
        struck = case.y.copy()
        struck[np.arange(0, 100, 20), 16, np.arange(12, 22, 2)] = 30 * case.y.max()
        assert solved(case.positions, struck).hot_pixels == 5
        panels = {a.get_title(): a.images[0].get_array() for a in right.plot().axes if a.images}
        ours, plain = panels["unwrapped phase"], panels["phase without the prior"]
        assert 0.6 < np.ma.corrcoef(ours.ravel(), plain.ravel())[0, 1] < 0.999


def test_a_scan_with_wrong_positions_is_mended_or_its_scale_fails():
    case = scan("photograph", 1, frames=100, side=32, step=3)
    probe = np.exp(-((np.hypot(*(np.indices((32, 32)) - 16)) / 7) ** 4))
    y = counted(simulate(case.truth, Ptychography(case.positions, probe)), 50)
    right, wrong = (
        reconstruct(y, Ptychography(factor * case.positions, probe), preset="fast")
        for factor in (1, 1.4)
    )
    assert causes(right) == []
    # The readings show the ratio, but not whether the steps or the pixels are the wrong length.
    assert causes(wrong) == ["stage"]
    assert np.linalg.det(wrong.stage) ** -0.5 == pytest.approx(1.4, rel=0.15)
    # Further probe modes let mirrored positions predict fairly well.
    mirrored = reconstruct(y, Ptychography(case.positions * (1, -1), probe), preset="accurate")
    assert causes(mirrored) == []
    assert np.linalg.det(mirrored.stage) < 0


def test_a_right_scan_passes_though_each_particle_makes_several_counts():
    case = scan("photograph", 300, frames=150, side=32, step=3)
    counts = np.random.default_rng(0).poisson(3 * np.round(case.y**2))
    operator = Ptychography(case.positions, case.guess)
    assert causes(reconstruct(np.sqrt(counts, dtype="f4"), operator, preset="fast")) == []


@pytest.mark.usefixtures("in_a_new_folder")
def test_a_failed_result_is_saved_with_its_cause_and_exits_with_3(capsys):
    np.savez("frame.npz", y=counted(OTHERS, 30), codes=CODED.codes)
    assert run("frame.npz --dataset y --codes codes --preset fast -o out.h5 --plot page.svg") == 3
    (finding,) = fastecpr.load_result("out.h5").diagnosis
    assert finding.code == "no-fit"
    assert str(finding) in capsys.readouterr().err
    assert finding.evidence in Path("page.svg").read_text()


def test_counts_that_are_given_as_amplitudes_are_named(rng):
    counts = rng.exponential(100, (48, 48)).round()
    result = reconstruct(counts, OSF((24, 24), support="auto"), preset="fast")
    assert result.failed
    assert "--intensity" in result.diagnosis[-1].remedy


def test_every_code_is_in_the_manual():
    package = Path(fastecpr.__file__).parent
    source = "".join(path.read_text() for path in package.rglob("*.py"))
    codes = set(re.findall(r'Finding\(\s*"([a-z-]+)"', source))
    manual = (Path(__file__).parents[2] / "docs" / "verdict.md").read_text()
    assert len(codes) > 15
    assert [code for code in codes if f"`{code}`" not in manual] == []
