"""What users really get wrong gives the right image, or a message that names the cause."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import brief, photograph, psnr

from fastecpr import CDP, OSF, DataWarning, Solver, simulate
from fastecpr._cli import main
from fastecpr._data._inputs import Inputs
from fastecpr._experiments._catalogue import experiment_for
from fastecpr.export._scenes import scene

lenient = pytest.mark.filterwarnings("ignore::fastecpr.DivergenceWarning")


def cleaned(y, operator, **known):
    return Inputs(y, experiment_for(operator), None, **known).cleaned[0]


@given(
    detector=st.sampled_from([(64, 64), (65, 71), (80, 67)]),
    off=st.tuples(st.integers(-7, 7), st.integers(-7, 7)),
    beamstop=st.sampled_from([-1, 4]),
    alpha=st.sampled_from([0, 8]),
)
def test_an_osf_beam_is_found_anywhere_near_the_middle(detector, off, beamstop, alpha):
    operator = OSF((30, 31), detector)
    y = simulate(photograph(30, 31), operator, alpha=alpha)
    valid = (
        np.hypot(*np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in detector), indexing="ij"))
        > beamstop
    )
    beam = tuple(side // 2 + by for side, by in zip(detector, off, strict=True))
    plain = cleaned(y, operator, valid=valid)
    moved = cleaned(np.roll(y, beam, (0, 1)), operator, valid=np.roll(valid, beam, (0, 1)))
    assert (plain.center, moved.center, moved.notes) == ((0, 0), beam, [])
    kept = moved.y >= 0
    np.testing.assert_allclose(moved.y[kept], plain.y[kept], rtol=1e-4)
    wrapped = detector[0] * detector[1] - (detector[0] - abs(off[0])) * (detector[1] - abs(off[1]))
    assert moved.missing == plain.missing + wrapped


def test_centred_patterns_give_the_same_image(truth, cdp_solver, cdp_y):
    osf_solver = Solver(OSF((21, 21), (45, 45)), preset=brief())
    osf_y = simulate(photograph(21), osf_solver.operator, alpha=2)
    for solver, y in ((cdp_solver, cdp_y), (osf_solver, osf_y)):
        expected, centred = solver(y, alpha=10).image, np.fft.fftshift(y, (-2, -1))
        for center in (None, "middle", (y.shape[-1] // 2,) * 2):
            np.testing.assert_allclose(
                solver(centred, alpha=10, center=center).image, expected, atol=0.1
            )


def test_a_beam_between_pixels_is_found():
    rows = np.arange(32)[:, None]
    y = abs(np.fft.fftshift(np.fft.fft2(photograph(32) * np.exp(1j * np.pi * rows / 64), (64, 64))))
    frame = cleaned(y, OSF((32, 32)))
    assert np.add(frame.center, frame.offset) == pytest.approx((32.5, 32), abs=0.05)
    assert frame.notes == []


@pytest.mark.parametrize("operator", [OSF((64, 64)), CDP.random((64, 64))])
@pytest.mark.parametrize(
    "noise", [{}, {"alpha": 3}, {"alpha": 45}, {"noise_std": 10}, {"alpha": 30, "poisson": True}]
)
def test_sound_data_raises_no_alarm(truth, operator, noise):
    rng, small = np.random.default_rng(0), np.pad(photograph(8), 28)
    for image in (truth, small, *(scene(rng, 64)[0] for _ in range(10))):
        frame = cleaned(simulate(image, operator, **noise), operator)
        assert (frame.notes, frame.missing, frame.center) == ([], 0, (0, 0))


@pytest.mark.parametrize("operator", [OSF((64, 64)), CDP.random((64, 64))])
@pytest.mark.parametrize(
    ("power", "message"), [(2, "look like intensities"), (0.5, "square roots")]
)
def test_the_wrong_power_is_reported(truth, operator, power, message):
    (note,) = cleaned(simulate(truth, operator, alpha=3) ** power, operator).notes
    assert message in note.evidence


@pytest.mark.parametrize(
    ("mark", "dtype"),
    [(np.nan, "f4"), (np.inf, "f8"), (-1, "i4"), (-2, "f4"), (65535, "u2"), (2**32 - 1, "u4")],
)
def test_marked_gaps_are_left_out_and_counted(truth, cdp_solver, cdp_y, mark, dtype):
    y = (100 * cdp_y).astype(dtype)
    y[:, 20:23] = mark
    with pytest.warns(DataWarning, match="768 dead or saturated"):
        result = cdp_solver(y, alpha=1000)
    assert result.missing == 768
    assert psnr(result.image / 100, truth) > 33


def test_saturation_is_seen(truth, cdp_solver, cdp_y):
    with pytest.warns(DataWarning, match=f"{(cdp_y >= 140).sum()} dead or saturated"):
        assert psnr(cdp_solver(cdp_y.clip(max=140), alpha=10).image, truth) > 32.5


def test_rows_of_padding_are_left_out(truth):
    y = simulate(truth, OSF((64, 64)), alpha=2)
    y[50:55] = 0
    assert cleaned(y, OSF((64, 64))).missing == 5 * 128


def test_an_inverted_mask_is_named(cdp_solver, cdp_y):
    with pytest.raises(ValueError, match="invert"):
        cdp_solver(cdp_y, valid=cdp_y < 10)


@lenient
def test_an_object_that_is_not_real_and_non_negative_is_reported(truth, cdp, cdp_solver):
    complex_object, osf = truth * np.exp(2j * truth.T / 255), OSF((64, 64))
    for image in (complex_object, truth - truth.mean()):
        assert "does not fit" in cleaned(abs(osf.forward(image)), osf).notes[0].evidence
    with pytest.warns(DataWarning, match="does not fit"):
        cdp_solver(abs(cdp.forward(complex_object)))


@pytest.mark.parametrize("kind", ["phases", "scaled", "octanary", "binary"])
def test_other_kinds_of_codes(truth, rng, kind):
    shape = (6, 64, 64)
    phases = rng.uniform(0, 2 * np.pi, shape)
    binary = rng.random(shape) < 0.5
    binary[0] |= ~binary.any(0)
    octanary = 1j ** rng.integers(4, size=shape) * rng.choice([0.5**0.5] * 4 + [3**0.5], shape)
    given = {
        "phases": phases,
        "scaled": 9 * np.exp(1j * phases),
        "octanary": octanary,
        "binary": binary,
    }
    codes = np.exp(1j * phases) if kind == "phases" else given[kind]
    y = abs(np.fft.fft2(codes * truth, norm="ortho")) / 6**0.5
    y = abs(y + 0.02 * np.median(y) * rng.standard_normal(shape))
    result = Solver(CDP(given[kind]), preset="fast")(y)
    assert psnr(result.image, truth) > 38
    assert result.converged


def test_a_raw_detector_frame_on_the_command_line(tmp_path, monkeypatch, capsys, rng):
    """Counts off centre, with a dark level, a beamstop's shadow, gaps, saturation and faults."""
    monkeypatch.chdir(tmp_path)
    truth = np.pad(photograph(16) + 60, 4)
    counts = simulate(truth, OSF((24, 24), (65, 65)), alpha=1, poisson=True) ** 2
    counts = np.roll(counts, (34, 29), (0, 1))
    counts[np.hypot(*(np.mgrid[:65, :65] - np.array([34, 29])[:, None, None])) < 1.2] *= 0.01
    dark, bad = rng.uniform(80, 120, counts.shape), np.zeros(counts.shape, np.uint8)
    frame = (counts + dark + rng.normal(0, 2, counts.shape)).round().astype(np.int32)
    frame[10], frame[50, 50], bad[50, 50], frame[5, 5] = -1, 90_000, 4, 2_000_000
    np.savez("raw.npz", frame=frame, dark=np.stack([dark] * 2), bad=bad)
    flags = (
        "--dark dark --bad raw.npz:bad --beamstop 1.5 --saturation 1e6 --intensity --preset fast"
    )
    assert main(f"reconstruct raw.npz --dataset frame {flags} -o image.npy".split()) == 0
    output = capsys.readouterr()
    assert "66 dead or saturated" in output.err
    assert "zero frequency at (34, 29)" in output.out
    assert psnr(np.load("image.npy"), np.pad(truth, 4), True) > 35


@pytest.mark.filterwarnings("error::fastecpr.DataWarning")
def test_an_early_stop_is_not_blamed_on_a_complex_object(truth, cdp):
    y = simulate(truth, cdp, alpha=2)
    assert not Solver(cdp, preset="paper")(y, alpha=2, callback=lambda _: True).converged
