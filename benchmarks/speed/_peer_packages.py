"""PtyLab and cohere, each as a function of our generated cases. They need the `peers` extra."""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from scipy import fft

from benchmarks.quality import _leds


@contextlib.contextmanager
def _quiet_folder() -> Iterator[Path]:
    """Both read their data from a file, and print as they go."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        yield Path(folder)


def ptylab(case: _leds.Stack, iterations: int) -> tuple[float, np.ndarray]:
    """The seconds of its quasi-Newton iterations, and its image."""
    import PtyLab

    sines = case.illumination
    places = _leds.HEIGHT * sines / np.sqrt(1 - (sines**2).sum(1, keepdims=True))
    with _quiet_folder() as folder:
        with h5py.File(folder / "stack.hdf5", "w") as file:
            file["ptychogram"], file["encoder"], file["zled"] = case.y**2, places, _leds.HEIGHT
            file["wavelength"], file["dxd"], file["NA"] = _leds.OPTICS.values()
            file["magnification"] = 1.0
        data, state, options, monitor, *_ = PtyLab.easyInitialize(
            folder / "stack.hdf5", operationMode="FPM", dummyMonitor=True
        )
        state.No = len(case.truth)
        state.initializeObjectProbe()
        options.positionOrder, options.probeBoundary = "NA", True
        solver = PtyLab.Engines.qNewton(state, data, options, monitor)
        solver.numIterations = iterations
        began = time.perf_counter()
        solver.reconstruct()
        seconds = time.perf_counter() - began
    return seconds, fft.fftshift(fft.fft2(fft.ifftshift(state.object.squeeze())))


def cohere(counts: np.ndarray, rounds: int, threshold: float) -> tuple[float, np.ndarray]:
    """The same for rounds of error reduction and HIO, with shrink-wrap."""
    from cohere_core.controller.phasing import create_rec

    brightest = np.unravel_index(counts.argmax(), counts.shape)
    centred = np.roll(counts, np.array(counts.shape) // 2 - brightest, (0, 1, 2))
    parameters = {
        "algorithm_sequence": f"{rounds}*(20*ER+80*HIO)+20*ER",
        "shrink_wrap_trigger": [1, 1],
        "shrink_wrap_type": "GAUSS",
        "shrink_wrap_threshold": threshold,
        "shrink_wrap_gauss_sigma": 1.0,
        "twin_trigger": [2],
    }
    with _quiet_folder() as folder:
        np.save(folder / "peak.npy", np.sqrt(centred, dtype=np.float32))
        solver = create_rec(parameters, str(folder / "peak.npy"), "np", -1)
        began = time.perf_counter()
        solver.iterate()
        seconds = time.perf_counter() - began
    image = np.asarray(solver.ds_image)
    # Its crystal may lie anywhere on the detector's grid.
    for axis, side in enumerate(image.shape):
        line = np.moveaxis(abs(image) ** 2, axis, 0).sum((1, 2))
        middle = round(-np.angle(fft.fft(line)[1]) * side / (2 * np.pi))
        image = np.roll(image, side // 4 - middle, axis).take(range(side // 2), axis)
    return seconds, image
