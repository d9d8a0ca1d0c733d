"""A scan's file to a picture. The frames are made in the laboratory's own coordinates."""

import h5py
import numpy as np
import pytest
import tifffile
from commands import assert_page_shows, figures, run, write_hdf5

import fastecpr
from benchmarks.quality._scans import Scan, sample, spiral, zone_plate
from fastecpr import read

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

WAVELENGTH, DISTANCE, DETECTOR_PIXEL, SIDE = 1e-10, 2.0, 6.25e-4, 32
PIXEL = WAVELENGTH * DISTANCE / (SIDE * DETECTOR_PIXEL)
DETECTOR = "entry_1/instrument_1/detector_1"
FLAGS = "--preset fast --device cpu"
# The sample, indexed by x and then y. It has no symmetry.
WORLD = sample("photograph", 96)
MOVES = spiral(48, 18).round().astype(int)
PROBE = zone_plate(SIDE, 0.48, aberration=0.5)


def recorded(rows, columns):
    """Counts on a detector whose rows and columns step along these directions in x and y."""
    steps = np.indices((SIDE, SIDE)) - SIDE // 2
    x, y = np.tensordot(np.transpose([rows, columns]), steps, 1)
    # A sample that has moved by t shows at r what it had at r - t.
    waves = [PROBE * WORLD[48 + x - dx, 48 + y - dy] for dx, dy in MOVES]
    intensity = np.fft.fftshift(abs(np.fft.fft2(waves)) ** 2, (1, 2))
    counts = np.random.default_rng(0).poisson(200 * intensity / intensity.mean())
    x, y = np.tensordot(np.transpose([rows, columns]), np.indices((90, 90)) - 45, 1)
    return counts, Scan(None, MOVES, None, WORLD[48 + x, 48 + y])


def cxi_fields(counts):
    return {
        f"{DETECTOR}/data": counts,
        f"{DETECTOR}/distance": DISTANCE,
        f"{DETECTOR}/x_pixel_size": DETECTOR_PIXEL,
        f"{DETECTOR}/y_pixel_size": DETECTOR_PIXEL,
        "entry_1/instrument_1/source_1/energy": 1.98644586e-25 / WAVELENGTH,
        "entry_1/sample_1/geometry_1/translation": np.pad(MOVES * PIXEL, ((0, 0), (0, 1))),
        "entry_1/data_1/data": h5py.SoftLink(f"/{DETECTOR}/data"),
    }


def test_cxi_with_the_default_axes_and_its_outputs(capsys):
    counts, truth = recorded((0, -1), (-1, 0))
    write_hdf5("a.cxi", cxi_fields(counts))
    assert run(f"a.cxi {FLAGS} --frc --plot page.png --save-phase phase.tif -o out.cxi") == 0
    image = read("out.cxi")
    assert truth.snr(image) > 12
    assert "resolution" in capsys.readouterr().out
    stored = figures("out.cxi")
    assert stored["probe"].shape[1:] == (SIDE, SIDE)
    np.testing.assert_allclose(stored["positions"], MOVES[:, ::-1], atol=1e-4)
    np.testing.assert_allclose(np.exp(1j * read("phase.tif")), image / abs(image), atol=1e-4)
    with tifffile.TiffFile("phase.tif") as file, h5py.File("out.cxi") as output:
        assert 0.01 / file.pages[0].resolution[0] == pytest.approx(PIXEL)
        assert output["entry_1/image_1/pixel_size"][()] == pytest.approx([PIXEL] * 2)
    assert_page_shows("page.png", "out.cxi")
    titles = [axes.get_title() for axes in fastecpr.load_result("out.cxi").plot().axes]
    assert any(title.startswith("resolution") for title in titles)
    assert any(title.startswith("probe's modulus") for title in titles)


def test_basis_vectors_turn_the_translations():
    counts, truth = recorded((1, 0), (0, -1))
    basis = DETECTOR_PIXEL * np.array([[1, 0, 0], [0, -1, 0]])
    write_hdf5("a.cxi", cxi_fields(counts) | {f"{DETECTOR}/basis_vectors": basis})
    assert run(f"a.cxi {FLAGS} -o out.npy") == 0
    assert truth.snr(read("out.npy")) > 12


def test_nxcxi_ptycho_with_units_two_scan_axes_and_the_rings_energy():
    counts, truth = recorded((0, -1), (-1, 0))
    fields = cxi_fields(counts.reshape(6, 8, SIDE, SIDE))
    fields[f"{DETECTOR}/translation"] = 1e6 * fields.pop("entry_1/sample_1/geometry_1/translation")
    beam = "entry_1/instrument_1/beam_1"
    fields |= {"entry_1/instrument_1/source_1/energy": 3e9, f"{beam}/energy": 12.39842}
    attributes = {f"{DETECTOR}/translation@units": "um", f"{beam}/energy@units": "keV"}
    write_hdf5("a.nxs", fields, attributes | {"entry_1/instrument_1/source_1@NX_class": "NXsource"})
    assert run(f"a.nxs {FLAGS} -o out.npy") == 0
    assert truth.snr(read("out.npy")) > 12


def test_positions_and_probe_by_flag_with_a_blank_frame(capsys):
    counts, truth = recorded((0, -1), (-1, 0))
    counts[5] = 0
    np.savez("a.npz", counts=counts, positions=MOVES[:, ::-1], probe=PROBE)
    flags = "--dataset counts --intensity --positions positions --probe probe --fixed-probe"
    assert run(f"a.npz {flags} {FLAGS} -o out.npy") == 0
    assert truth.snr(read("out.npy")) > 15
    assert "1 blank frames are left out" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({f"{DETECTOR}/distance": "far"}, "", "--detector-distance"),
        ({f"{DETECTOR}/distance": 1e-4}, "", "--focus-distance"),
        ({"entry_1/sample_1/geometry_1/translation": np.eye(3)}, "", "not one for each"),
        ({}, "--sample phase", "is for holograms"),
    ],
)
def test_translations_are_never_passed_over_in_silence(capsys, change, flags, message):
    write_hdf5("a.cxi", cxi_fields(np.ones((48, SIDE, SIDE))) | change)
    assert run(f"a.cxi {FLAGS} {flags} -o out.npy") == 1
    assert message in capsys.readouterr().err
