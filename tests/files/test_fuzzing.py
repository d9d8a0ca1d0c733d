"""Whatever is given to the parsers that we wrote, they give a result or a clear error."""

import contextlib
import json
import random
from pathlib import Path

import h5py
import numpy as np
import pytest

from fastecpr._files._hdf5 import open_hdf5
from fastecpr._files._stored import FileError
from fastecpr._files._text import read_table
from fastecpr._runs._journal import Journal

pytestmark = [pytest.mark.usefixtures("in_a_new_folder"), pytest.mark.filterwarnings("error")]

CELLS = ["1", "2", "0", "3.5", "1,5", "1.234", "", " ", "NaN", "1e999", "x", '"', '"7"', "\0", "-"]
GROUPS = [
    "entry_1/data_1",
    "entry_1/instrument_1/detector_1",
    "entry_1/instrument_1/detector_1/detectorSpecific",
    "entry_1/instrument_1/source_1",
    "entry_1/instrument_1/beam_1",
    "entry_1/sample_1/geometry_1",
    "entry_1/sample_1/transformations",
    "entry_1/image_1",
]
NAMES = """data data_000001 data_000003 mask pixel_mask pixel_mask_2 data_dark data_white flatfield
flatfield_applied saturation_value underload_value data_type is_fft_shifted image_center image_key
basis_vectors corner_position distance x_pixel_size y_pixel_size beam_center_x beam_center_y energy
wavelength counts_per_joule translation x data_offset data_scale_factor""".split()  # noqa: SIM905
ATTRIBUTES = ["NX_class", "signal", "default", "units", "axes", "vector", "transformation_type"]
WORDS = [
    "NXdata",
    "NXdetector",
    "NXtransformations",
    "data",
    "entry_1",
    "mm",
    "eV",
    "",
    ".",
    b"\xff",
]


def test_tables():
    rng, results = random.Random(0), 0
    for _ in range(1500):
        delimiter, width = rng.choice(",;\t |"), rng.randint(1, 6)
        cells = CELLS[: rng.randint(2, len(CELLS))]
        rows = [
            rng.choices(cells, k=width + (rng.random() < 0.05)) for _ in range(rng.randint(0, 6))
        ]
        text = rng.choice(["\n", "\r\n", "\r"]).join(map(delimiter.join, rows))
        content = text.encode(rng.choice(["utf-8", "utf-16", "utf-16-le", "utf-32"]))
        Path("a.csv").write_bytes(content[: len(content) - (rng.random() < 0.1)])
        with contextlib.suppress(FileError):
            assert read_table(Path("a.csv"))[0].ndim == 2
            results += 1
    assert results > 300


def random_value(rng):
    shape = rng.choice([(), (1,), (0,), (3,), (2, 3), (3, 2), (4, 3), (4,), (5, 6), (4, 5, 6)])
    return rng.choice(
        [
            *[np.full(shape, rng.choice([0, 1, -1, 2.5, 1e-4, np.nan, np.inf]))] * 3,
            np.arange(np.prod(shape, dtype=int)).reshape(shape),
            np.ones(shape, rng.choice([bool, complex, "S3"])),
            rng.choice(WORDS),
            h5py.Empty("f4"),
            h5py.SoftLink(rng.choice(["/nowhere", "/entry_1", "/entry_1/data_1/data", "."])),
            h5py.ExternalLink("none.h5", "/data"),
        ]
    )


def test_nexus_and_cxi_look_ups():
    """Without the reader's net, which would call a fault of ours damage."""
    rng, results = random.Random(0), 0
    for _ in range(150):
        with h5py.File("a.cxi", "w") as file:
            groups = [file, *map(file.require_group, GROUPS)]
            if rng.random() < 0.8:
                file["entry_1/data_1/data"] = np.ones((4, 5, 6))
            for group, name in zip(rng.choices(groups, k=25), rng.sample(NAMES, 25), strict=True):
                if name not in list(group):
                    group[name] = random_value(rng)
            items = [
                *groups,
                *(
                    g[n]
                    for g in groups
                    for n in g
                    if isinstance(g.get(n, getlink=True), h5py.HardLink)
                ),
            ]
            for item in rng.choices(items, k=15):
                item.attrs[rng.choice(ATTRIBUTES)] = rng.choice([*WORDS[:-1], 1, [1, 0, 0], []])
        with contextlib.suppress(FileError), contextlib.ExitStack() as resources:
            stored = open_hdf5(Path("a.cxi"), None, resources)
            facts = stored.describe((0,) * (len(stored.squeezed) - 2))
            assert not {"nan", "inf"} & set(" ".join(facts.in_words()).split())
            results += 1
    assert results > 25


def test_the_journal():
    rng, run = random.Random(0), {2: "a" * 64}
    journal = Journal(Path("out.npy"), run, False, False)
    names = "error", "notes", "converged", "diverged", "center"
    journal.save(0, dict.fromkeys(names, np.array(0)) | {"image": np.arange(9.0)})
    whole = journal.path(0).read_bytes()
    for _ in range(400):
        content = bytearray(whole[: rng.choice([len(whole), rng.randrange(1, len(whole))])])
        content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
        journal.path(0).write_bytes(content)
        if (record := journal.find(0)) is not None:
            np.testing.assert_array_equal(record["image"], np.arange(9.0))
    for manifest in (
        [],
        3,
        {"version": [2]},
        {"version": 2, "run": 5},
        {"version": 9, "run": run[2]},
    ):
        (journal.folder / "run.json").write_text(json.dumps(manifest))
        with contextlib.suppress(ValueError):
            other = Journal(Path("out.npy"), run, True, True)
            assert other.folder != journal.folder
            other.remove(Path("out.npy"))
        assert journal.path(0).exists()
