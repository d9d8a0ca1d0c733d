import io
import logging
import struct
import sys
import tracemalloc
import zipfile
import zlib

import fabio
import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy.io import savemat

import fastecpr
from fastecpr._files._reader import Reader
from fastecpr._files._writers import Origin, Output

STACK = np.random.default_rng(0).integers(0, 30000, (4, 22, 22)).astype(np.int16)


def hdf5(path, array, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/frames", data=array, **options)
        file["scan/energy"] = [1.0, 2.0]


def matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["frames"] = (np.moveaxis(array, 0, -1) if array.ndim == 3 else array).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def edf(path, array):
    first, *rest = array.reshape(-1, *array.shape[-2:])
    image = fabio.edfimage.EdfImage(first)
    for frame in rest:
        image.append_frame(data=frame)
    image.write(str(path))


def appended_tiff(path, array):
    for frame in array.reshape(-1, *array.shape[-2:]):
        tifffile.imwrite(path, frame, append=True)


def npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def tiff(path, array, **options):
    tifffile.imwrite(path, array, photometric="minisblack", **options)


STACK_WRITERS = {
    "a.NPY": lambda p, a: npy(p, a.astype(">u4")[None, ..., None]),
    "fortran.npy": lambda p, a: npy(p, np.asfortranarray(a)),
    "a.npz": lambda p, a: np.savez_compressed(p, frames=a, energy=[1, 2]),
    "fortran.npz": lambda p, a: np.savez(p, frames=np.asfortranarray(a)),
    "16.tif": lambda p, a: tiff(p, a.astype(np.uint16), byteorder=">"),
    "32.TIFF": lambda p, a: tiff(p, a.astype(np.float32), compression="zlib"),
    "imagej.tif": lambda p, a: tifffile.imwrite(p, a.astype(np.uint16), imagej=True),
    "appended.tif": appended_tiff,
    "gzip.h5": lambda p, a: hdf5(p, a.astype(">i8")[..., None], compression="gzip"),
    "bitshuffle.nxs": lambda p, a: hdf5(p, a, **hdf5plugin.Bitshuffle()),
    "5.mat": lambda p, a: savemat(
        p, {"frames": np.moveaxis(a, 0, -1) if a.ndim == 3 else a, "n": 3}
    ),
    "73.mat": matlab_73,
    "a.mrc": lambda p, a: mrcfile.write(p, a),
    "a.fits": lambda p, a: fits.writeto(p, a.astype(np.uint16)),
    "packed.fits": lambda p, a: fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(a)]).writeto(p),
    "a.edf": edf,
}
WRITERS = STACK_WRITERS | {
    "a.cbf": lambda p, a: fabio.cbfimage.CbfImage(a.astype(np.int32)).write(str(p)),
    "16.png": lambda p, a: Image.fromarray(a.astype(np.uint16)).save(p),
    "a.csv": lambda p, a: np.savetxt(p, a, delimiter=",", fmt="%d"),
    "a.txt": lambda p, a: np.savetxt(p, a, header="made by hand"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_frame(tmp_path, name):
    WRITERS[name](tmp_path / name, STACK[0, :, :17])
    values = fastecpr.read(tmp_path / name)
    np.testing.assert_array_equal(values, STACK[0, :, :17])
    assert values.dtype.isnative


@pytest.mark.parametrize("name", STACK_WRITERS)
def test_a_stack_whole_and_by_frames(tmp_path, name):
    STACK_WRITERS[name](tmp_path / name, STACK)
    with Reader(tmp_path / name) as reader:
        np.testing.assert_array_equal(reader.read(), STACK)
        np.testing.assert_array_equal([reader.read((n,)) for n in (3, 0, 2)], STACK[[3, 0, 2]])


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("a.csv", "a.txt")])
@pytest.mark.parametrize("damage", ["truncated", "mislabelled", "empty"])
def test_a_damaged_file_gets_one_line(tmp_path, capfd, name, damage):
    frames = np.random.default_rng(1).integers(0, 30000, (3, 90, 90)).astype(np.int16)
    WRITERS[name](path := tmp_path / name, frames if name in STACK_WRITERS else frames[0])
    whole, handlers = path.read_bytes(), list(logging.root.handlers)
    cuts = {
        "truncated": whole[: len(whole) * 3 // 5],
        "mislabelled": b"some words\n" * 300,
        "empty": b"",
    }
    path.write_bytes(cuts[damage])
    with pytest.raises(ValueError, match=name) as error:
        fastecpr.read(path)
    assert "\n" not in str(error.value)
    assert capfd.readouterr() == ("", "")
    assert logging.root.handlers == handlers


def claim(path, side):
    """Write a small file whose header says that it holds side x side values."""
    header = io.BytesIO()
    fields = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
    np.lib.format.write_array_header_1_0(header, fields)
    if path.suffix == ".npy":
        path.write_bytes(header.getvalue())
    elif path.suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("y.npy", header.getvalue())
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("y", (side, side), "f4", chunks=(8, 8))
    elif path.suffix == ".tif":
        tiff(path, STACK[0], metadata=None)
        with tifffile.TiffFile(path, mode="r+b") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(side)
    elif path.suffix == ".png":
        WRITERS["16.png"](path, STACK[0])
        old = path.read_bytes()
        chunk = b"IHDR" + struct.pack(">II", side, side) + old[24:29]
        path.write_bytes(old[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + old[33:])
    elif path.suffix == ".mrc":
        mrcfile.write(path, STACK[0])
        path.write_bytes(struct.pack("<ii", side, side) + path.read_bytes()[8:])
    else:
        WRITERS[f"a{path.suffix}"](path, STACK[0])
        edits = {
            ".fits": (b"    22", b"%6d"),
            ".edf": (b"= 22 ;", b"= %d ;"),
            ".cbf": (b"n: 22", b"n: %d"),
        }
        old, new = edits[path.suffix]
        path.write_bytes(path.read_bytes().replace(old, new % side))


@pytest.mark.parametrize("suffix", ["npy", "npz", "h5", "tif", "png", "mrc", "fits", "edf", "cbf"])
def test_a_huge_claim_is_refused_from_the_header(tmp_path, suffix):
    claim(path := tmp_path / f"huge.{suffix}", 60_000)
    tracemalloc.start()
    with pytest.raises(ValueError, match="over the limit"):
        fastecpr.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    mrcfile.write(tmp_path / "a.mrc", STACK)
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(fastecpr.BackendError, match=r"\[formats\]"):
        fastecpr.read(tmp_path / "a.mrc")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1.5,2,3\n4,,-6e2\n", "utf-8-sig"),
        ("Messung 1 µs;;\r\na;b;c\r\n-;-;-\r\n1,5;2;3\r\n;;\r\n4;;-6E+02\r\n", "cp1252"),
        ("1.5\t2\t3\t\r\n4\tNaN\t\N{MINUS SIGN}600\t\r\n", "utf-16"),
        ('sep=,\n"1,5","2","3"\r"4","#N/A","-600"', "utf-8"),
        (",0,1,2\n0,1.5,2,3\n1,4,,-600\n", "utf-8"),
        ("  1,5  2  3\n\n  4,0  nan  -600\n", "utf-16-le"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    expected = [[1.5, 2, 3], [4, np.nan, -600]]
    np.testing.assert_array_equal(fastecpr.read(tmp_path / "a.csv"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1;2,345\n3;4", "two ways"),
        ("1;2.345\n3;4", "two ways"),
        ("1,2,3\n4,5\n6,7,8", "line 2"),
        ("1,2,3\n4,x,6", "'x'"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        fastecpr.read(tmp_path / "a.csv")


@pytest.mark.parametrize("link", ["soft", "hard"])
@pytest.mark.parametrize(
    ("mask", "good"),
    [
        ([0, 1, 0x1000, 0x10000, 0x200, 0x400], [1, 0, 1, 1, 0, 0]),
        ([0, 1, 0, 0, 0, 0], [1, 0, 1, 1, 1, 1]),
        ([1, 0, 1, 1, 1, 1], [0, 1, 0, 0, 0, 0]),
    ],
)
def test_cxi_conventions(tmp_path, link, mask, good):
    with h5py.File(tmp_path / "a.cxi", "w") as file:
        file["cxi_version"], image = 160, file.create_group("entry_1/image_1")
        image["data"], image["mask"] = STACK[:, :2, :3], np.reshape(mask, (2, 3))
        image["data_type"], image["is_fft_shifted"] = "intensity", 1
        target = image["data"]
        file["entry_1/data_1/data"] = h5py.SoftLink(target.name) if link == "soft" else target
    with Reader(tmp_path / "a.cxi") as reader:
        facts = reader.facts((2,))
    np.testing.assert_array_equal(facts.valid.ravel(), good)
    assert (facts.intensity, facts.center) == (True, "corner")


def test_nexus_names_its_signal(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/plot/counts"], file["entry/plot/errors"] = STACK, STACK + 1
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "plot"
        file["entry/plot"].attrs["signal"] = "counts"
    np.testing.assert_array_equal(fastecpr.read(tmp_path / "a.nxs"), STACK)


@pytest.mark.parametrize("suffix", ["npy", "tif", "h5", "cxi"])
@pytest.mark.parametrize(("stack", "channels"), [((), None), ((3,), None), ((2, 2), 3), ((2,), 2)])
def test_what_we_write_we_can_read(tmp_path, rng, suffix, stack, channels):
    inner = (5, 7, channels) if channels else (5, 7)
    images, path = rng.random(stack + inner, np.float32), tmp_path / f"out.{suffix}"
    records = ({"image": image, "notes": np.array("µ")} for image in images.reshape(-1, *inner))
    Output(path).write(stack, Origin(provenance={"version": "1"}), lambda: records)
    np.testing.assert_array_equal(fastecpr.read(path), images)
