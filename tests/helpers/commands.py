"""Small frames, and the command run on them in this process."""

import functools
from pathlib import Path

import h5py
import numpy as np
from PIL import Image
from support import photograph

import fastecpr
from fastecpr import CDP, OSF, simulate
from fastecpr._cli import main

CODED = CDP.random((16, 16))
CODED_FLAGS = "--codes codes.npy --alpha 5 --preset fast --device cpu --threads 1"


@functools.cache
def coded_frames(count):
    """All different. The working folder needs `np.save("codes.npy", CODED.codes)`."""
    truths = np.stack([np.roll(photograph(16), n, 1) + n for n in range(count)])
    return simulate(truths, CODED, alpha=5)


@functools.cache
def counts(alpha=1.0):
    """Of a 24-pixel photograph, with the beam in the middle."""
    y = simulate(photograph(24), OSF((24, 24)), alpha=alpha, poisson=True) / alpha
    return np.fft.fftshift(np.round(y**2)).astype(np.int64)


def run(command):
    return main(f"reconstruct {command}".split())


def figures(path):
    with h5py.File(path) as file:
        return {name: each[()] for name, each in file["entry_1/image_1/process_1"].items()}


def write_hdf5(path, fields, attributes=()):
    """Both are by path, and an attribute's is `PATH@NAME`."""
    with h5py.File(path, "w") as file:
        for name, value in fields.items():
            file[name] = value
        for name, value in dict(attributes).items():
            owner, _, key = name.partition("@")
            (file[owner] if owner in file else file.create_group(owner)).attrs[key] = value
    return Path(path)


def assert_page_shows(page, output):
    """The saved picture's first lower panel is the modulus or transmission of the saved image."""
    result = fastecpr.load_result(output)
    figure = result.plot()
    (axes,) = (each for each in figure.axes if each.get_title() in ("modulus", "transmission"))
    shown = np.ma.filled(axes.images[0].get_array(), np.nan)
    modulus = np.abs(result.image)
    if axes.get_title() == "modulus":
        assert np.isin(modulus[result.support], shown).all()
    else:
        # It is some box of the intensity, in another unit.
        boxes = np.lib.stride_tricks.sliding_window_view(modulus**2, shown.shape)
        ratios = boxes[..., ::5, ::5] / shown[::5, ::5]
        assert (np.nanstd(ratios, (2, 3)) / np.nanmean(ratios, (2, 3))).min() < 1e-4
    # The readings are on the saved page alone, so their panel must hold more than a line of text.
    picture = np.asarray(Image.open(page).convert("RGB"), float)
    corner = picture[: len(picture) // 2, : picture.shape[1] // 4]
    assert np.mean(np.ptp(corner, axis=2) > 30) > 0.15


# The options of `follow` for `coded_counts`.
LIVE = {"codes": CODED.codes, "alpha": 1, "preset": "fast", "device": "cpu", "threads": 1}


@functools.cache
def coded_counts(shots):
    """The frames that a counting detector sends for so many coded shots, and their true images."""
    truths = np.stack([np.roll(photograph(16), n, 1) + n for n in range(shots)]) / 4
    rates = simulate(truths, CODED).reshape(-1, 16, 16) ** 2
    return np.random.default_rng(0).poisson(rates).astype(np.uint32), truths


def errors_in(result):
    """For each image of a stack, why it could not be solved."""
    return ["".join(x.evidence for x in each if x.code == "error") for each in result.diagnosis]
