"""Files as instruments write them: what they say of their pixels, and files made of files."""

import bz2
import gzip
import sys
from pathlib import Path

import fabio
import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from commands import write_hdf5
from scipy.io import savemat

from fastecpr import BackendError, read
from fastecpr._cli._parser import IGNORABLE
from fastecpr._files._facts import KINDS
from fastecpr._files._reader import Reader
from fastecpr._files._stored import StackAxis

STACK = np.random.default_rng(0).integers(1, 200, (5, 10, 12)).astype(np.int32)
DETECTOR = "entry/instrument/pilatus"
CXI = "entry_1/instrument_1/detector_1"
CLASSES = {
    "entry@NX_class": "NXentry",
    "entry/data@NX_class": "NXdata",
    f"{DETECTOR}@NX_class": "NXdetector",
}

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


def marked(row, column, bits=1):
    mask = np.zeros(STACK.shape[1:], np.uint32)
    mask[row, column] = bits
    return mask


def facts_of(path, place=(0,), name=None):
    with Reader(Path(path), name) as reader:
        return reader.facts(place)


def bad_pixels(facts):
    return np.argwhere(~facts.valid).tolist()


def test_every_kind_of_fact_can_be_ignored():
    assert set(IGNORABLE) == KINDS.keys()


def test_all_of_nexus_masks_levels_and_geometry():
    own = {
        "pixel_mask": marked(0, 1, 2) + marked(0, 2, 1 << 31),
        "pixel_mask_2": np.stack([marked(1, n, 256) for n in range(5)]),
        "detectorSpecific/pixel_mask": marked(2, 3),
        "saturation_value": 150,
        "underload_value": 2,
        "flatfield": np.full((10, 12), 1.5),
        "flatfield_applied": False,
        "beam_center_x": 6.5,
        "beam_center_y": 0.9,
        "x_pixel_size": 100,
        "y_pixel_size": [200.0],
        "distance": 1500,
    }
    units = {
        "x_pixel_size": "um",
        "y_pixel_size": b"microns",
        "distance": "mm",
        "beam_center_y": "mm",
    }
    write_hdf5(
        "a.nxs",
        {f"{DETECTOR}/{name}": value for name, value in own.items()}
        | {
            "entry/data/data": STACK,
            "entry/beam/incident_wavelength": 1.5,
            "entry/source/energy": 6,
        },
        CLASSES
        | {f"{DETECTOR}/{name}@units": unit for name, unit in units.items()}
        | {"entry/beam/incident_wavelength@units": "angstrom"},
    )
    facts = facts_of("a.nxs", (3,))
    assert bad_pixels(facts) == [[0, 1], [1, 3], [2, 3]]
    assert (facts.saturation, facts.least, facts.gain.mean(), facts.intensity) == (
        151,
        2,
        1.5,
        True,
    )
    lengths = *facts.beam, *facts.pixel_size, facts.distance, facts.wavelength * 1e10
    assert lengths == pytest.approx((4, 6, 2e-4, 1e-4, 1.5, 1.5))


def test_cxi_dark_flat_gain_and_corner():
    own = {
        "data": STACK,
        "data_dark": STACK[:2],
        "data_white": STACK[4],
        "counts_per_joule": 8 / 1.6e-15,
        "corner_position": [3.5e-4, 2.5e-4, 0.7],
        "x_pixel_size": 1e-4,
    }
    fields = {f"{CXI}/{name}": value for name, value in own.items()}
    fields["entry_1/data_1/data"] = h5py.SoftLink(f"/{CXI}/data")
    facts = facts_of(write_hdf5("a.h5", fields | {"entry_1/instrument_1/source_1/energy": 1.6e-15}))
    np.testing.assert_array_equal([facts.dark, facts.flat], [STACK[:2].mean(0), STACK[4]])
    assert (facts.counts_per_photon, facts.distance, *facts.beam) == pytest.approx((8, 0.7, 2, 3))
    assert facts.wavelength == pytest.approx(1.2415e-10, rel=1e-4)


def test_a_processed_image_does_not_take_its_detectors_dark_frame():
    fields = {f"{CXI}/data": STACK, f"{CXI}/data_dark": STACK[0], "entry_1/image_1/data": STACK}
    fields["entry_1/data_1/data"] = h5py.SoftLink("/entry_1/image_1/data")
    assert facts_of(write_hdf5("a.cxi", fields)).dark is None


def test_darks_and_flats_among_the_frames_are_not_frames():
    fields = {"entry/data/data": STACK, f"{DETECTOR}/image_key": [2, 1, 0, 3, 0]}
    np.testing.assert_array_equal(read(write_hdf5("a.nxs", fields, CLASSES)), STACK[[2, 4]])
    facts = facts_of("a.nxs")
    np.testing.assert_array_equal([facts.dark, facts.flat], STACK[:2])


def test_masks_of_both_files_apply_to_linked_data():
    write_hdf5(
        "camera.h5", {"entry/data/data": STACK, f"{DETECTOR}/pixel_mask": marked(1, 1)}, CLASSES
    )
    link = h5py.ExternalLink("camera.h5", "/entry/data/data")
    write_hdf5("a.nxs", {"entry/data/data": link, f"{DETECTOR}/pixel_mask": marked(2, 2)}, CLASSES)
    assert bad_pixels(facts_of("a.nxs")) == [[1, 1], [2, 2]]
    Path("camera.h5").unlink()
    with pytest.raises(ValueError, match=r"camera\.h5.*missing"):
        read("a.nxs")


def test_a_dead_link_is_an_error_only_where_it_may_be_the_data():
    dead = h5py.ExternalLink("gone.h5", "/x")
    np.testing.assert_array_equal(read(write_hdf5("a.h5", {"y": STACK, "log": dead})), STACK)
    for fields in ({"mask": STACK[0], "y": dead}, {"preview": STACK[0], "frames": dead}):
        with pytest.raises(ValueError, match=r"gone\.h5"):
            read(write_hdf5("a.h5", fields))


@pytest.mark.parametrize("fault", [None, "file", "link"])
def test_numbered_parts(fault):
    links = {f"{DETECTOR}/detectorSpecific/pixel_mask": marked(3, 4)}
    for number, part in enumerate(np.split(STACK, [2, 4]), 1):
        write_hdf5(f"part_{number}.h5", {"data": part})
        links[f"entry/data/data_{number:06}"] = h5py.ExternalLink(f"part_{number}.h5", "/data")
    if fault == "link":
        del links["entry/data/data_000002"]
    write_hdf5("master.h5", links, CLASSES)
    if fault is None:
        np.testing.assert_array_equal(read("master.h5"), STACK)
        assert bad_pixels(facts_of("master.h5", (4,))) == [[3, 4]]
        return
    Path("part_2.h5").unlink()
    with pytest.raises(ValueError, match="part_2" if fault == "file" else "data_000002"):
        read("master.h5")


def virtual(folder="."):
    """Frames 0 and 2 from one source, 1 and 3 from another, 4 from none, and no last column."""
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    for number in range(2):
        with h5py.File(f"{folder}/part_{number}.h5", "w") as part:
            part.create_dataset("data", data=STACK[number:4:2, :, :-1], **hdf5plugin.Bitshuffle())
        layout[number:4:2, :, :-1] = h5py.VirtualSource(f"part_{number}.h5", "data", (2, 10, 11))
    with h5py.File(f"{folder}/a.h5", "w") as file:
        file.create_virtual_dataset("data", layout, fillvalue=7)
    return Path(folder, "a.h5")


@pytest.mark.parametrize("fault", ["missing", "damaged", "short", "renamed"])
def test_a_virtual_dataset_never_gives_fill_values(fault):
    Path("run").mkdir()
    path, part = virtual("run"), Path("run/part_1.h5")
    if fault == "missing":
        part.unlink()
    elif fault == "damaged":
        part.write_bytes(part.read_bytes()[:500])
    else:
        write_hdf5(part, {"data" if fault == "short" else "other": STACK[:1, :, :-1]})
    with Reader(path) as reader:
        np.testing.assert_array_equal(reader.read((2,))[:, :-1], STACK[2, :, :-1])
        assert bad_pixels(reader.facts((2,))) == [[row, 11] for row in range(10)]
        with pytest.raises(ValueError, match="part_1"):
            reader.read((3,))
        with pytest.raises(ValueError, match="nothing was ever written"):
            reader.read((4,))


def test_a_missing_codec_is_named(monkeypatch):
    path = virtual()
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda code: False)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(BackendError, match=r"32008 bitshuffle.*\[formats\]"):
        read(path)


def edf(path):
    header = {"Dummy": -10, "DDummy": 0.5, "Center_1": 6.5, "Center_2": 4, "WaveLength": "1e-10 m"}
    fabio.edfimage.EdfImage(STACK[0], header).write(path)


@pytest.mark.parametrize(("suffix", "pack"), [("gz", gzip.compress), ("bz2", bz2.compress)])
@pytest.mark.parametrize("kind", ["edf", "npy", "tif"])
def test_compressed_files(kind, suffix, pack):
    writers = {"edf": edf, "npy": lambda p: np.save(p, STACK[0])}
    writers.get(kind, lambda p: tifffile.imwrite(p, STACK[0]))(f"a.{kind}")
    packed = pack(Path(f"a.{kind}").read_bytes())
    (path := Path(f"a.{kind}.{suffix}")).write_bytes(packed)
    np.testing.assert_array_equal(read(path), STACK[0])
    path.write_bytes(packed[:-20])
    with pytest.raises(ValueError, match=f"{path} is damaged"):
        read(path)


def test_headers():
    edf("a.edf")
    facts = facts_of("a.edf", ())
    assert (facts.dummy, facts.beam, facts.wavelength) == ((-10, 0.5), (3.5, 6), 1e-10)
    lines = "# Pixel_size 172e-6 m x 172e-6 m\r\n# Count_cutoff 1048500 counts\r\n"
    lines += "# Beam_xy (7.50, 3.00) pixels"
    tifffile.imwrite("a.tif", STACK[0], description=lines, metadata=None)
    header = {"_array_data.header_convention": "PILATUS_1.2", "_array_data.header_contents": lines}
    fabio.cbfimage.CbfImage(STACK[0], header).write("a.cbf")
    for facts in (facts_of("a.tif", ()), facts_of("a.cbf", ())):
        assert (facts.saturation, facts.beam, facts.pixel_size) == (
            1048500,
            (2.5, 7),
            (172e-6,) * 2,
        )
    fits.writeto("a.fits", STACK[0].astype(np.uint16), fits.Header({"BLANK": -32768 + 9}))
    assert facts_of("a.fits", ()).dummy == (9, 0)


def test_mrc_bytes_are_unsigned_where_the_header_shows_it():
    mrcfile.write("a.mrc", STACK.astype(np.uint8).view(np.int8))
    assert read("a.mrc").min() < 0
    with mrcfile.open("a.mrc", "r+") as file:
        file.header.dmax = STACK.max()
    np.testing.assert_array_equal(read("a.mrc"), STACK)


@pytest.mark.parametrize(
    ("heading", "first"),
    [
        ('"",' + ",".join(f'"V{n}"' for n in range(12)), 1),
        (",".join(f'"V{n}"' for n in range(12)), 1),
        ("row," + ",".join("abcdefghijkl"), 0),
        ("," + ",".join(map(str, range(1, 13))), 1),
        ("", 1),
    ],
)
def test_row_numbers_are_not_readings(heading, first):
    lines = [",".join(map(str, [n, *row])) for n, row in enumerate(STACK[0], first)]
    Path("a.csv").write_text("\n".join([heading, *lines]))
    np.testing.assert_array_equal(read("a.csv"), STACK[0])


def test_numbered_columns_are_put_in_order():
    Path("a.csv").write_text("V10,V2,V1\n3,2,1\n60,50,40\n")
    np.testing.assert_array_equal(read("a.csv"), [[1, 2, 3], [40, 50, 60]])


@pytest.mark.parametrize("end", ["", ","])
@pytest.mark.parametrize("blank", [np.s_[:, 0], np.s_[:, -1], np.s_[:, 5], np.s_[3], np.s_[-1]])
def test_an_empty_line_of_a_detector_is_missing_readings(rng, blank, end):
    values = rng.integers(0, 99, (16, 24)).astype(float)
    values[blank] = np.nan
    lines = (",".join(f"{x:g}".replace("nan", "") for x in row) + end for row in values)
    Path("a.csv").write_text("\n".join(lines))
    np.testing.assert_array_equal(read("a.csv"), values)


@pytest.mark.parametrize(
    ("name", "shape", "settled", "axis"),
    [
        ("a.mat", (16, 20, 25), StackAxis(), None),
        ("a.mat", (16, 20, 25), StackAxis(detector=(16, 20)), 2),
        ("a.mat", (16, 20, 25), StackAxis(detector=(20, 25)), 0),
        ("a.mat", (16, 16, 25), StackAxis(), 2),
        ("a.mat", (16, 20, 25), StackAxis(1), 1),
        ("a.npy", (16, 20, 25), StackAxis(), 0),
        ("a.npy", (16, 16, 25), StackAxis(), None),
        ("a.npy", (16, 20, 4), StackAxis(), None),
        ("a.npy", (16, 20, 4), StackAxis(-1), 2),
    ],
)
def test_the_stack_axis_is_settled_or_refused(rng, name, shape, settled, axis):
    values = rng.random(shape)
    savemat("a.mat", {"y": values})
    np.save("a.npy", values)
    if axis is None:
        with pytest.raises(ValueError, match="--stack-axis"):
            Reader(Path(name), None, settled)
        return
    with Reader(Path(name), None, settled) as reader:
        np.testing.assert_array_equal(reader.read((2,)), values.take(2, axis))
        np.testing.assert_array_equal(reader.read(), np.moveaxis(values, axis, 0))
