"""Scans as other packages and people write them, and our CXI as others read it."""

from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import run, write_hdf5

import fastecpr

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

# Rows and columns, in pixels of 1e-7 m.
POSITIONS = np.array([[0, 0], [1, 4], [3, 2], [5, 7], [6, 1], [2, 9.0]])
COUNTS = np.random.default_rng(0).poisson(20, (6, 16, 16))
OPTICS = {"wavelength": 1e-10, "pixel_size": 1.25e-4, "detector_distance": 2.0}
KEV = 12.39841984


def positions(path, **options):
    return fastecpr.load(path, **options).operator.positions.numpy()


@pytest.mark.parametrize(("energy", "units"), [(1.98644586e-15, {}), (KEV, {"units": "keV"})])
def test_pynx_has_a_photons_energy_in_its_source_and_a_dark(energy, units):
    detector, source = "entry_1/instrument_1/detector_1", "entry_1/instrument_1/source_1"
    fields = {
        f"{detector}/data": COUNTS + 7,
        f"{detector}/dark": np.full((16, 16), 7.0),
        f"{detector}/distance": 2.0,
        f"{detector}/x_pixel_size": 1.25e-4,
        f"{source}/energy": energy,
        "entry_1/sample_1/geometry_1/translation": np.pad(
            1e-7 * POSITIONS[:, ::-1], ((0, 0), (0, 1))
        ),
        "entry_1/data_1/data": h5py.SoftLink(f"/{detector}/data"),
    }
    attributes = {f"{source}@NX_class": "NXsource"}
    write_hdf5("a.cxi", fields, attributes | {f"{source}/energy@{k}": v for k, v in units.items()})
    np.testing.assert_allclose(positions("a.cxi"), POSITIONS, atol=1e-5)
    assert "a dark frame" in fastecpr.load("a.cxi").from_file
    for of_the_ring in (3.0, 3e9, 4.8e-10):
        write_hdf5("a.cxi", fields | {f"{source}/energy": of_the_ring}, attributes)
        with pytest.raises(ValueError, match="--wavelength"):
            fastecpr.load("a.cxi")


@pytest.mark.parametrize("code", range(8))
def test_ptylab(code):
    fields = {"ptychogram": COUNTS, "encoder": 1e-7 * POSITIONS, "orientation": code}
    write_hdf5("a.hdf5", fields | {"wavelength": 1e-10, "zo": 2.0, "dxd": 1.25e-4})
    # The step from one stored row to the next, and from one column, on the turned detector.
    axes = np.indices((2, 2))
    axes = axes.transpose(0, 2, 1) if code & 4 else axes
    axes = axes[:, :: -1 if code & 2 else 1, :: -1 if code & 1 else 1]
    stored = np.stack([axes[:, 1, 0] - axes[:, 0, 0], axes[:, 0, 1] - axes[:, 0, 0]])
    np.testing.assert_allclose(positions("a.hdf5"), POSITIONS @ stored, atol=1e-5)


def test_ptypy():
    fields = {"meta/energy": KEV, "meta/distance": 2.0, "meta/psize": [1.25e-4] * 2}
    for number, part in zip((2, 10), (np.s_[:4], np.s_[4:]), strict=True):
        arrays = {"data": COUNTS, "positions": 1e-7 * POSITIONS, "weights": COUNTS < 30}
        fields |= {f"chunks/{number}/{name}": values[part] for name, values in arrays.items()}
    measurement = fastecpr.load(write_hdf5("a.ptyd", fields))
    np.testing.assert_allclose(measurement.operator.positions, POSITIONS, atol=1e-5)
    ((_, shot),) = measurement._frames
    np.testing.assert_array_equal([frame.values for frame in shot], COUNTS)
    np.testing.assert_array_equal([frame.facts.valid for frame in shot], COUNTS < 30)


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("", "{r},{c}"),
        ("row,column", "{r},{c}"),
        ("column,row", "{c},{r}"),
        ("# x y", "{c} {r}"),
        ("file,X (px),Y (px),time", "a_{n}.tif,{c},{r},{n}.5"),
        ("", "a_{n}.tif;{r};{c}"),
        ("x (um) y (um)", "{c}e-1 {r}e-1"),
        ("frame,pos_y_nm,PosX [µm]", "{n},{r}e2,{c}e-1"),
        ("z,y,x", "0,{r}e-7,{c}e-7"),
        (",0,1", "{n},{r},{c}"),
        ('"x","y"', '"{n}",{c},{r}'),
    ],
)
def test_a_table_of_positions(heading, line):
    np.save("a.npy", COUNTS)
    lines = [line.format(n=n, r=r, c=c) for n, (r, c) in enumerate(POSITIONS)]
    Path("p.csv").write_text("\n".join([heading, *lines]), encoding="utf-8")
    np.testing.assert_allclose(
        positions("a.npy", positions="p.csv", **OPTICS), POSITIONS, atol=1e-5
    )


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("x,y\n1.0,", "line 2: an empty cell"),
        ("1.O,2", "line 1: 1.O is not"),
        ("x (inch),y (inch)\n1,2", "unknown unit"),
    ],
)
def test_a_bad_table_of_positions(start, message):
    np.save("a.npy", COUNTS)
    Path("p.csv").write_text(start + "\n3,1\n4,6\n0,2\n5,5\n7,3")
    with pytest.raises(ValueError, match=message):
        fastecpr.load("a.npy", positions="p.csv")


def test_our_cxi_has_the_standards_names():
    np.savez(
        "a.npz",
        y=fastecpr.simulate(np.stack([np.tri(8)] * 2), fastecpr.OSF((8, 8))),
        inside=np.tri(8),
    )
    flags = "--wavelength 1e-10 --pixel-size 1.25e-4 --detector-distance 2 --preset fast"
    run(f"a.npz --dataset y --shape 8 8 --support inside {flags} -o out.cxi")
    with h5py.File("out.cxi") as file:
        image = file["entry_1/image_1"]
        np.testing.assert_allclose(image["image_size"], [8e-7, 8e-7, 0])
        np.testing.assert_array_equal(image["mask"], [0x10000 * np.tri(8)] * 2)
        assert image["process_1/command"].asstr()[()].startswith("fastecpr reconstruct a.npz")
        assert datetime.fromisoformat(image["process_1/date"].asstr()[()]).tzinfo
    assert fastecpr.load_result("out.cxi").extras.keys() == {"source"}
