"""One page on one frame: its pattern, the fit, the image, the support and the transfer function."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from fastecpr._base._output import replacing
from fastecpr._files._stored import Values
from fastecpr._files._writers import Record
from fastecpr._physics._domain import to_planes
from fastecpr._physics._interface import Operator

_UNITS = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3}


def _fit(operator: Operator, image: Values, record: Record) -> Values:
    """The amplitudes that the image and the mean background give, laid out as the detector's."""
    pixel = record["center"]
    down, across = (record["beam_center"] - pixel).tolist()
    z = (
        operator.predict(to_planes(torch.from_numpy(image)[None]), (down, across))[0]
        * operator.gain
    )
    amplitudes: Values = np.sqrt(z.abs().numpy() ** 2 + record["background"])
    return np.roll(amplitudes, tuple(pixel.tolist()), (-2, -1))


def _draw_patterns(figure: Figure, pair: Any, measured: Values, fit: Values, pixel: Values) -> None:
    detector = np.array(measured.shape[-2:])
    # A pattern at the corner is shown with its beam in the middle.
    shift = detector // 2 * (np.minimum(pixel, detector - pixel) < detector / 16).all()
    lit = measured[measured > 0]
    floor = np.quantile(lit, 0.02) if lit.size else 1
    top = np.log10(max(np.nanmax(measured), 2 * floor) ** 2)
    for axes, title, amplitudes in zip(pair, ("measured", "fit"), (measured, fit), strict=True):
        first = np.roll(amplitudes.reshape(-1, *detector)[0], shift, (0, 1))
        shown = axes.imshow(2 * np.log10(first.clip(floor)), vmin=2 * np.log10(floor), vmax=top)
        axes.set_title(f"{title}: log10 of intensity")
        figure.colorbar(shown, shrink=0.8)


def _draw_images(
    figure: Figure, row: Any, image: Values, support: Values, pixel: Any, unit: str
) -> None:
    """Close up on the support."""
    spans = [np.flatnonzero(support.any(1 - axis)) for axis in range(2)]
    box = tuple(
        slice(max(int(s[0]) - 4 - len(s) // 10, 0), s[-1] + 5 + len(s) // 10) for s in spans
    )
    image = image[box]
    extent = 0, image.shape[1] * pixel[1], image.shape[0] * pixel[0], 0
    modulus = np.abs(image)
    phase = np.where(modulus > 0.05 * modulus.max(), np.angle(image), np.nan)
    panels: dict[str, tuple[Values, dict[str, Any]]] = {
        "modulus": (modulus, {"cmap": "gray"}),
        "phase": (phase, {"cmap": "twilight_shifted", "vmin": -np.pi, "vmax": np.pi}),
        "support": (support[box], {"cmap": "gray", "vmin": 0, "vmax": 1}),
    }
    for axes, (title, (values, style)) in zip(row, panels.items(), strict=True):
        shown = axes.imshow(values, extent=extent, **style)
        axes.set(title=title, xlabel=unit)
        if title != "support":
            figure.colorbar(shown, shrink=0.8)


def _draw_transfer(axes: Any, record: Record, pixel: float, resolution: float, unit: str) -> None:
    prtf = record["prtf"]
    if np.isnan(prtf).all():
        axes.text(0.5, 0.5, "no independent runs to compare", ha="center")
        axes.set_axis_off()
        return
    axes.plot((np.arange(len(prtf)) + 0.5) / (2 * len(prtf) * pixel), prtf)
    axes.axhline(1 / np.e, color="gray", linestyle=":")
    title = f"transfer function: resolution {resolution:.3g} {unit}"
    axes.set(title=title, xlabel=f"cycles / {unit}", xlim=(0, 0.5 / pixel), ylim=(0, 1.05))


def draw_page(path: Path, overwrite: bool, operator: Operator, y: Values, record: Record) -> None:
    """`y` holds the amplitudes, NaN where not valid. Of a colour frame, one channel is drawn."""
    image = record["image"]
    if image.ndim > len(operator.shape):
        image = np.ascontiguousarray(image[..., 0])
        y = y[..., 0]
    unit, length = "px", 1.0
    if operator.pixel_size is not None:
        field = max(operator.pixel_size) * max(operator.shape)
        unit, length = next((pair for pair in _UNITS.items() if field < 5e3 * pair[1]), ("m", 1.0))
    pixel = np.divide(operator.pixel_size or (1, 1), length)

    figure = Figure(figsize=(14, 8.6), layout="constrained")
    top, bottom = figure.subplots(2, 3)
    _draw_patterns(figure, top[:2], y, _fit(operator, image, record), record["center"])
    _draw_transfer(top[2], record, pixel.max(), float(record["resolution"]) / length, unit)
    _draw_images(figure, bottom, image, record["support"], pixel, unit)
    flags = [name for name in ("converged", "failed", "stalled", "undetermined") if record[name]]
    agreement = f", agreement {record['agreement']:.2f}" * bool(np.isfinite(record["agreement"]))
    figure.suptitle(
        f"{', '.join(flags) or 'not converged'}; residual {record['residual']:.3g}{agreement}"
    )
    with replacing(path, overwrite) as partial:
        figure.savefig(partial, dpi=90)
