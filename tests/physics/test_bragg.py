"""Patterns of three sides."""

import functools
import pickle
from xml.etree import ElementTree

import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
import torch
from commands import run
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import fastecpr
from benchmarks.quality.crystals import Condition, aligned, peak, snr
from fastecpr import CDP, OSF, NearField, Rocking, Solver, simulate
from fastecpr._base._recording import Recorder
from fastecpr._experiments._osf._rocking_flux import find_flux
from fastecpr._experiments._osf._shrinkwrap import _Candidates
from fastecpr._physics._lattice import crystal_of
from fastecpr.denoisers._choice import shipped_denoiser
from fastecpr.denoisers._contract import bind_any
from fastecpr.export._crystals import crystal, on_grid

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
SIDE = 24
GEOMETRY = {"energy": 9e3, "pixel_size": 55e-6, "distance": 0.5, "axis": "y", "step": 0.01}
FLAGS = "--energy 9e3 --pixel-size 55e-6 --detector-distance 0.5 --rocking-axis y "
FLAGS += "--rocking-step 0.01 --detector-angles 10 30"


@functools.cache
def solver():
    return Solver(OSF((SIDE,) * 3, support="auto", domain="complex"), preset="fast")


def solved(seed=0, **condition):
    truth, counts = peak(Condition(radius=9, **condition), 0, SIDE)
    return truth, solver()(np.sqrt(counts, dtype=np.float32), seed=seed)


def codes(result):
    return [finding.code for finding in result.diagnosis]


def test_the_map_is_numpys(rng):
    operator, image = OSF((3, 4, 5), (7, 9, 11), domain="complex"), rng.normal(size=(2, 3, 4, 5))
    expected = np.fft.fftn(image, (7, 9, 11), (1, 2, 3), "ortho")
    np.testing.assert_allclose(operator.forward(image), expected, atol=1e-12)
    operator.check()


def test_every_seed_finds_the_crystal_and_a_seed_repeats():
    results = [solved(seed, photons=1e6) for seed in (0, 1, 0)]
    for truth, result in results:
        assert not result.failed
        assert snr(result.image, truth) > 17
    np.testing.assert_array_equal(results[0][1].image, results[2][1].image)
    assert len(result.beam_center) == 3


@pytest.mark.parametrize(
    ("condition", "code"),
    [
        ({"blur": 0.15}, None),
        ({"aliens": 3}, "other-crystals"),
        ({"saturated": 0.6}, "unmarked-gaps"),
    ],
)
def test_a_flawed_peak(condition, code):
    truth, result = solved(**condition)
    assert snr(result.image, truth) > (20 if code is None else 15)
    assert code is None or code in codes(result)


def winding(ring):
    return round(np.angle(ring * np.roll(ring, 1).conj()).sum() / (2 * np.pi))


def test_a_dislocations_vortex_and_core_survive():
    down, across = np.indices((SIDE, SIDE)) - SIDE // 2
    apart = down + 1j * across
    truth = on_grid(crystal(np.random.default_rng(5), 11, defects=0), SIDE)
    truth = truth * apart / np.sqrt(abs(apart) ** 2 + 1)
    y = simulate(truth, solver().operator, alpha=0.02, poisson=True)
    cut = aligned(solver()(y, center="corner").image, truth)[SIDE // 2]
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    places = SIDE // 2 + 2.5 * np.array([np.cos(angles), np.sin(angles)])
    ring = ndimage.map_coordinates(cut, places, order=1)
    assert winding(ring) == 1
    assert abs(cut[SIDE // 2, SIDE // 2]) < 0.25 * abs(ring).mean()


@pytest.mark.parametrize("detector", [(32, 32, 32), (25, 28, 30)])
@pytest.mark.parametrize("support", [None, "auto"])
def test_a_real_volume(detector, support):
    truth = 100 * abs(on_grid(crystal(np.random.default_rng(3), 5, defects=0), 12))
    operator = OSF(truth.shape, detector, support)
    y = np.roll(simulate(truth, operator, alpha=1), [n // 2 for n in detector], (0, 1, 2))
    quick = fastecpr.PRESETS["fast"].replace(hio_starts=4, hio_start_iterations=100)
    result = Solver(operator, preset=quick)(y)
    assert result.image.dtype == np.float64
    assert result.center == tuple(n // 2 for n in detector)
    assert snr(result.image, truth) > 15


@pytest.mark.filterwarnings("ignore::fastecpr.DivergenceWarning")
def test_noise_is_no_crystal(rng):
    counts = rng.poisson(1.0, (24, 24, 24))
    operator = OSF((12, 12, 12), support="auto", domain="complex")
    assert fastecpr.reconstruct(np.sqrt(counts), operator, preset="fast").failed


def test_slices_take_the_axes_in_turn():
    noisy, sigma = torch.randn(2, 1, 5, 8, 8), torch.tensor([0.5, 2])
    denoiser = shipped_denoiser("small", "torch")
    bound = bind_any(denoiser, noisy, sigma, 1, Recorder(noisy.device))
    for axis in (2, 3, 4, 2):
        bound.run()
        cut = noisy.select(axis, 3).contiguous()
        (alone := denoiser.bind(cut, sigma, 1, None)).run()
        torch.testing.assert_close(bound.output.select(axis, 3), alone.output, atol=1e-4, rtol=0)


@given(st.floats(-30, 30), st.floats(15, 60), st.sampled_from([-0.02, 0.005]))
def test_the_geometry_is_that_of_xrayutilities(up, aside, step):
    xu = pytest.importorskip("xrayutilities")
    rocking = Rocking(**GEOMETRY | {"step": step}, detector_angles=(up, aside))
    found = rocking._vectors((16, 18, 20))
    goniometer = xu.QConversion(["y+"], ["y+", "x-"], [0, 0, 1], en=9e3)
    pixels = {"cch1": 1, "cch2": 1, "Nch1": 3, "Nch2": 3, "pwidth1": 55e-6, "pwidth2": 55e-6}
    goniometer.init_area("y-", "x-", distance=0.5, **pixels)
    q = np.stack(goniometer.area([-step, 0, step], aside, up), -1) * 1e10 / (2 * np.pi)
    steps = (
        np.array([q[2, 1, 1] - q[0, 1, 1], q[1, 2, 1] - q[1, 0, 1], q[1, 1, 2] - q[1, 1, 0]]) / 2
    )
    np.testing.assert_allclose(found["bragg_vector"], q[1, 1, 1], atol=1e-5 * abs(q).max())
    spans = steps * np.array([[16], [18], [20]])
    np.testing.assert_allclose(found["voxel_vectors"] @ spans.T, np.eye(3), atol=1e-3)


def test_a_sheared_ball_comes_out_round_with_its_displacement():
    vectors = 1e-9 * np.array([[8, 3, 0], [0, 6, 2], [-2, 0, 7]])
    places = (np.indices((40, 40, 40)).T - 19.5) @ vectors
    radius, bragg = np.linalg.norm(places, axis=-1).T, np.array([0, 4e9, 0])
    displacement = 5e-11 * (places[..., 0].T / 9e-8) ** 2
    image = (0.5 + (9e-8 - radius) / 1e-8).clip(0, 1) * np.exp(-2j * np.pi * 4e9 * displacement)
    found = crystal_of(image * np.exp(0.3j * np.arange(40)), radius < 9e-8, vectors, bragg)
    inside = np.argwhere(found.support) * found.voxel_size
    np.testing.assert_allclose(inside.std(0), 9e-8 / 5**0.5, rtol=0.03)
    wanted = 5e-11 * ((inside[:, 0] - inside[:, 0].mean()) / 9e-8) ** 2
    assert np.std(found.displacement[found.support] - wanted) < 0.1 * wanted.std()


def test_the_command_takes_a_folder_as_one_volume(in_a_new_folder, tmp_path):
    truth, counts = peak(Condition(radius=9), 1, SIDE)
    (tmp_path / "scan").mkdir()
    for number, frame in enumerate(counts):
        tifffile.imwrite(tmp_path / "scan" / f"{number}.tif", frame.astype(np.int32))
    outputs = "--plot page.png --save-crystal a.vti --save-phase phase.tif -o a.cxi"
    assert run(f"{tmp_path}/scan --intensity --rocking-curve --preset fast {FLAGS} {outputs}") == 0
    result = fastecpr.load_result("a.cxi")
    assert snr(result.image, truth) > 17
    assert tifffile.imread("phase.tif").shape == truth.shape
    found = pickle.loads(pickle.dumps(result)).crystal()
    volume = abs(np.linalg.det(result.voxel_vectors)) * result.support.sum()
    assert found.support.sum() * found.voxel_size**3 == pytest.approx(volume, rel=0.1)
    with h5py.File("a.cxi") as file:
        assert file.attrs["fastecpr_format_version"] == 2
        np.testing.assert_array_equal(file["entry_1/image_2/displacement"], found.displacement.T)
    with open("a.vti", "rb") as file:
        head = file.read().partition(b"<AppendedData")[0]
    grid = ElementTree.fromstring(head + b"</VTKFile>")[0]
    assert [int(n) + 1 for n in grid.get("WholeExtent").split()[1::2]] == list(found.image.shape)
    assert "displacement_nm" in [each.get("Name") for each in grid.iter("DataArray")]
    result.save("again.h5")
    np.testing.assert_array_equal(fastecpr.load_result("again.h5").image, result.image)


@pytest.mark.filterwarnings("error::fastecpr.DataWarning")
def test_a_rocking_curve_is_not_silently_taken_for_patterns(in_a_new_folder, rng):
    np.save("curve.npy", peak(Condition(radius=9), 0, SIDE)[1])
    np.save("shots.npy", rng.poisson(rng.uniform(1, 9, (40, 1, 1)), (40, 32, 32)))
    with pytest.warns(fastecpr.DataWarning, match="--rocking-curve"):
        fastecpr.load("curve.npy", stack_axis=0)
    assert len(fastecpr.load("curve.npy", separate_frames=True)) == 2 * SIDE
    assert len(fastecpr.load("curve.npy", rocking_curve=True)) == 1
    assert len(fastecpr.load("shots.npy")) == 40


def test_a_batch_of_volumes_with_a_blank_one_and_dask():
    y = np.sqrt(peak(Condition(radius=9), 0, SIDE)[1], dtype=np.float32)
    lazy = solver()(da.from_array(np.stack([0 * y, y])))
    images, centers = da.compute(lazy.image, lazy.center, scheduler="synchronous")
    assert centers.shape == (2, 3)
    assert not images[0].any()
    assert images[1].any()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: NearField((8, 8, 8), fresnel_numbers=0.1), "only OSF takes volumes"),
        (lambda: CDP.random((8, 8, 8)), "only OSF takes volumes"),
        (lambda: OSF((8, 8, 8), (16, 16)), "does not fit"),
        (lambda: Solver(OSF((8, 8, 8)), channel_axis=-1), "a volume has one channel"),
        (lambda: Rocking(**GEOMETRY, detector_angles=(30, 0)), "does not carry"),
        (lambda: OSF((8, 8), rocking=Rocking(**GEOMETRY, detector_angles=(0, 30))), "three sides"),
    ],
)
def test_what_is_for_planes_refuses_volumes(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_starts_that_fit_alike_are_averaged_in_one_form_and_a_worse_one_is_not():
    rng = np.random.default_rng(0)
    first, change, worse = rng.normal(size=(3, 8, 8, 8)) + 1j * rng.normal(size=(3, 8, 8, 8))
    second = first + 0.2 * change
    disguised = 1j * np.roll(np.flip(second).conj(), (2, 5, 1), (0, 1, 2))
    fields = torch.tensor(np.stack([worse, disguised, first])[None], dtype=torch.complex64)
    mean = _Candidates(fields, torch.tensor([[2, 1.1, 1]])).mean_of_ties()[0].numpy()
    assert np.linalg.norm(mean - (first + second) / 2) < 0.03 * np.linalg.norm(first)


def attenuated(passed):
    """A crystal, and its peak's counts with a filter in for the five brightest frames."""
    truth, counts = peak(Condition(photons=3e7), 0, SIDE)
    flux = np.where(abs(np.arange(2 * SIDE) - counts.sum((1, 2)).argmax()) <= 2, passed, 1)
    return truth, np.random.default_rng(0).binomial(counts, flux[:, None, None]), flux


def test_an_attenuator_is_found_from_the_readings():
    truth, counts, _ = attenuated(0.3)
    result = solver()(np.sqrt(counts, dtype="f4"))
    assert "flux-jumps" in codes(result)
    assert snr(result.image, truth) > 15
    assert "flux-jumps" not in codes(solved()[1])


@pytest.mark.parametrize("radius", [4, 6, 8])
@pytest.mark.parametrize("photons", [2e4, 1e7, 1e9])
def test_a_steady_flux_has_no_jumps_whatever_the_crystal_the_dose_and_the_lost_frames(
    photons, radius
):
    for seed in range(8):
        counts = peak(Condition(photons, radius), seed, 16)[1]
        y = torch.tensor(np.sqrt(counts / counts.max()), dtype=torch.float32)
        y[: seed % 3] = -1
        assert find_flux(y.roll(-int(counts.sum((1, 2)).argmax()), 0)) is None


def test_a_monitor_gives_each_frames_flux(in_a_new_folder):
    truth, counts, flux = attenuated(0.05)
    tifffile.imwrite("peak.tif", counts.astype("u4"))
    np.save("monitor.npy", 7 * flux)
    flags = "--intensity --rocking-curve --monitor monitor.npy --preset fast"
    assert run(f"peak.tif {flags} -o out.h5") == 0
    assert snr(fastecpr.load_result("out.h5").image, truth) > 15
    with pytest.raises(ValueError, match="monitor must be 48 numbers"):
        OSF((SIDE,) * 3, support="auto", monitor=flux[1:])


def test_a_gap_that_reads_zero_is_left_out():
    truth, counts = peak(Condition(), 0, SIDE)
    counts[:, SIDE + 4 : SIDE + 7] = 0
    result = solver()(np.sqrt(counts, dtype="f4"))
    assert "unmarked-gaps" in codes(result)
    assert snr(result.image, truth) > 15
