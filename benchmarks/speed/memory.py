"""The memory guard's estimate over the true peak of a solve, for every operator. Linux only.

    python -m benchmarks.speed.memory
    python -m benchmarks.speed.memory peak 256

Each case runs in a process of its own. The ratio should be 1 or a little more.
"""

import ctypes
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

import fastecpr
from fastecpr._data import _cleaning
from fastecpr._driver import _engine

SIDES = {"coded": 1024, "photograph": 1024, "particle": 1024, "peak": 128}
SIDES |= {"hologram": 2048, "scan": 256, "leds": 256}
RANDOM = np.random.default_rng(0)


def texture(shape):
    field = ndimage.gaussian_filter(RANDOM.normal(size=shape).astype(np.float32), 2)
    return (0.2 * field / field.std() + 0.6).clip(0, 1)


def problem(kind, side):
    """Return an operator and its amplitudes, for a detector of this side."""
    if kind in ("particle", "peak"):
        shape = (side // 2,) * (3 if kind == "peak" else 2)
        places = np.indices(shape, np.float32) - side / 4
        body = (abs(places).sum(0) < 0.27 * side) & (places[0] + places[1] / 2 < side / 10)
        y = abs(fft.fftn(body * texture(shape), [side] * len(shape)))
        return fastecpr.OSF(shape, support="auto", domain="complex"), y
    if kind == "scan":
        turns = 2.4 * np.arange(200 if side < 512 else 1000)
        positions = side / 35 * np.sqrt(turns)[:, None] * np.c_[np.cos(turns), np.sin(turns)]
        squares = np.add.outer(*[np.fft.fftfreq(side) ** 2] * 2)
        probe = np.fft.fftshift(np.fft.ifft2((squares < 0.02) * np.exp(-4.5j * side * squares)))
        operator = fastecpr.Ptychography(positions.round(), probe)
        field, probe = np.exp(1j * texture(operator.shape)), probe.astype(np.complex64)
        corners = (positions.round() - positions.round().min(0)).astype(int)
        windows = (field[top : top + side, left : left + side] for top, left in corners)
        return operator, np.stack([abs(fft.fft2(probe * window)) for window in windows])
    leds = fastecpr.led_grid((9, 9), pitch=4e-3, height=0.08)
    operator = {
        "coded": lambda: fastecpr.CDP.random((side, side)),
        "photograph": lambda: fastecpr.OSF((side // 2, side // 2)),
        "hologram": lambda: fastecpr.NearField((side, side), fresnel_numbers=0.02),
        "leds": lambda: fastecpr.FourierPtychography(
            (side, side), illumination=leds, wavelength=6e-7, pixel_size=1.8e-6, aperture=0.1
        ),
    }[kind]()
    image = texture(operator.shape)
    image = np.exp(1j * (image > 0.9)) if operator.domain == "complex" else image
    return operator, fastecpr.simulate(image, operator)


def solve(operator, y):
    solver = fastecpr.Solver(operator, preset="fast", device="cpu")
    return solver(y, detector=fastecpr.Detector(reduce=False))


def counted(operator, y):
    gain = 1e3 / np.mean(np.square(y))
    return operator, np.stack([RANDOM.poisson(gain * each**2) ** 0.5 for each in y], dtype="f4")


def resident(field):
    return 1e3 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def measure(kind, side):
    needs = {_cleaning: [], _engine: []}
    for module, own in needs.items():
        module.require_memory = lambda needed, *_, own=own: own.append(needed)
    # A small solve loads the kernels and the networks, which are no part of the estimate.
    solve(*counted(*problem(kind, 32 if kind == "peak" else 64)))
    arguments = counted(*problem(kind, side))
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    solve(*arguments)
    peak, estimate = resident("VmHWM") - before, sum(map(max, needs.values()))
    print(f"{kind:10} {side:5}  {peak / 1e9:5.2f} GB, estimate over peak {estimate / peak:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) > 1:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        for name, size in SIDES.items():
            subprocess.run([sys.executable, "-m", __spec__.name, name, str(size)], check=True)
