"""One page on one shot: a frame and its fit, the image, and what else the solve has found."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from fastecpr._files._stored import Values
from fastecpr._files._writers import Record, crystal_in
from fastecpr._physics._domain import unwrapped_phase
from fastecpr._physics._lattice import without_slope

_UNITS = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3}


class Patterns(NamedTuple):
    """One frame's amplitudes, NaN in its gaps, and those that the image predicts."""

    measured: Values
    fit: Values
    # The pixel of zero frequency. Patterns that have one are drawn on a log scale.
    center: Values | None


def draw_patterns(pair: Any, patterns: Patterns | None) -> None:
    if patterns is None:
        pair[0].text(0.5, 0.5, "the readings are not kept with a saved result", ha="center")
        for axes in pair:
            axes.set_axis_off()
        return
    measured, fit, pixel = patterns
    shown = [measured**2, fit**2]
    low, high = np.nanquantile(shown[0], [0.001, 0.999])
    if pixel is not None:
        detector = np.array(measured.shape)
        # A pattern at the corner is shown with its beam in the middle.
        shift = detector // 2 * (np.minimum(pixel, detector - pixel) < detector / 16).all()
        lit = shown[0][shown[0] > 0]
        floor = np.quantile(lit, 0.02) if lit.size else 1
        low, high = np.log10([floor, max(np.nanmax(shown[0]), 4 * floor)])
        shown = [np.log10(np.roll(each, shift, (0, 1)).clip(floor)) for each in shown]
    for axes, title, values in zip(pair, ("measured", "fit"), shown, strict=True):
        axes.figure.colorbar(axes.imshow(values, vmin=low, vmax=high), shrink=0.8)
        axes.set_title(f"{title}: {'log10 of ' * (pixel is not None)}intensity")


def _stretched(values: Values, inside: Values) -> tuple[Values, dict[str, Any]]:
    low, high = np.quantile(values[inside], [0.002, 0.998])
    return np.where(inside, values, np.nan), {"cmap": "gray", "vmin": low, "vmax": high}


def _panels(image: Values, support: Values) -> dict[str, Any]:
    modulus = np.abs(image)
    # A sample that is seen in transmission has no dark ground.
    if np.iscomplexobj(image) and (support.all() or image[~support].any()):
        return {
            "modulus": _stretched(modulus, support),
            "unwrapped phase": _stretched(unwrapped_phase(image), support),
        }
    phase = np.where(modulus > 0.05 * modulus.max(), np.angle(image), np.nan)
    panels = {"modulus": (modulus, {"cmap": "gray", "vmin": 0, "vmax": modulus.max()})}
    if np.iscomplexobj(image):
        panels["phase"] = phase, {"cmap": "twilight_shifted", "vmin": -np.pi, "vmax": np.pi}
    return panels | {"support": (support, {"cmap": "gray", "vmin": 0, "vmax": 1})}


def _with_plain(panels: dict[str, Any], plain: Values, support: Values) -> dict[str, Any]:
    """With the estimate that owes nothing to the prior beside the image, and drawn alike."""
    title = "unwrapped phase" if "unwrapped phase" in panels else "modulus"
    values = np.abs(plain)
    if title != "modulus":
        values = np.where(support, unwrapped_phase(plain), np.nan)
        values += np.nanmedian(panels[title][0] - values)
    ordered = list(panels.items())
    ordered.insert(
        list(panels).index(title) + 1, (f"{title}, without the prior", (values, panels[title][1]))
    )
    return dict(ordered)


def close_up(support: Values) -> tuple[slice, ...]:
    """The box around a support, with a margin."""
    spans = [np.unique(places) for places in support.nonzero()]
    return tuple(
        slice(max(int(s[0]) - 4 - len(s) // 10, 0), s[-1] + 5 + len(s) // 10) for s in spans
    )


def draw_curve(axes: Any, record: Record, pixel: float, resolution: float, unit: str) -> None:
    name, curve = "transfer function", record["prtf"]
    if "frc" in record:
        name, curve = "ring correlation", record["frc"]
    elif np.isnan(curve).all():
        axes.text(0.5, 0.5, "no independent runs to compare", ha="center")
        axes.set_axis_off()
        return
    else:
        axes.axhline(1 / np.e, color="gray", linestyle=":")
    axes.plot((np.arange(len(curve)) + 0.5) / (2 * len(curve) * pixel), curve)
    title = f"{name}: resolution {resolution:.3g} {unit}"
    axes.set(title=title, xlabel=f"cycles / {unit}", xlim=(0, 0.5 / pixel), ylim=(0, 1.05))
    axes.locator_params("x", nbins=5)


def _draw_zernike(axes: Any, record: Record) -> None:
    """The first four are left out, since they only say where the bead is."""
    beyond = record["zernike"][4:]
    axes.bar(np.arange(len(beyond)) + 4 + 1, beyond)
    title = f"aberrations: Strehl ratio {record['strehl']:.2f}"
    axes.set(title=title, xlabel="Noll's index", ylabel="radians RMS")


def draw_page(
    record: Record, pixel_size: Sequence[float] | None, patterns: Patterns | None
) -> Figure:
    """Of a colour image, the first channel is drawn."""
    image = np.atleast_3d(record["image"])[..., 0]
    unit, length = "px", 1.0
    if pixel_size is not None:
        field = max(pixel_size) * max(image.shape)
        unit, length = next((pair for pair in _UNITS.items() if field < 5e3 * pair[1]), ("m", 1.0))
    pixel = np.divide(pixel_size or (1, 1), length)

    support = record["support"] if record["support"].any() else ~record["support"]
    box = close_up(support)
    panels = _panels(image[box], support[box])
    if "start" in record and (plain := np.atleast_3d(record["start"])[..., 0][box]).any():
        panels = _with_plain(panels, plain, support[box])
    besides = {}
    # Any other complex field that the solve has found, such as a probe's modes.
    for name, values in record.items():
        if name not in ("image", "start") and values.ndim > 1 and np.iscomplexobj(values):
            modes = values.reshape(-1, *values.shape[-2:])
            title = f"{name}'s modulus" + f": {len(modes)} modes" * (len(modes) > 1)
            panels[title] = np.linalg.norm(modes, axis=0), {"cmap": "magma"}
            if len(modes) == 1:
                phase = np.where(
                    abs(modes[0]) > 0.05 * abs(modes).max(), np.angle(modes[0]), np.nan
                )
                besides[f"{name}'s phase"] = phase, "twilight_shifted"
    if "coverage" in record:
        besides["frames that see each frequency"] = record["coverage"], "magma"
    figure = Figure(figsize=(4.7 * len(panels), 8.6), layout="constrained")
    top, bottom = figure.subplots(2, len(panels))
    draw_patterns(top[:2], patterns)
    spare = list(top[2:])
    for title, (values, colours) in list(besides.items())[: len(spare)]:
        figure.colorbar((axes := spare.pop()).imshow(values, cmap=colours), shrink=0.8)
        axes.set(title=title, xticks=[], yticks=[])
    if "zernike" in record:
        _draw_zernike(spare[0], record)
    elif spare:
        draw_curve(spare[0], record, pixel.max(), float(record["resolution"]) / length, unit)
    for axes in spare[1:]:
        axes.set_axis_off()
    for axes, (title, (values, style)) in zip(bottom, panels.items(), strict=True):
        extent = 0, values.shape[1] * pixel[1], values.shape[0] * pixel[0], 0
        shown = axes.imshow(values, extent=extent, **style)
        axes.set(title=title, xlabel=unit)
        # A pupil lies in the spectrum.
        if title.startswith("pupil"):
            axes.set(xlabel="", xticks=[], yticks=[])
        if title != "support":
            figure.colorbar(shown, shrink=0.8)
    return with_verdict(figure, record, 60 * len(panels))


def with_verdict(figure: Figure, record: Record, width: int) -> Figure:
    """The flags above it, and the diagnosis below in lines of that width."""
    flags = [name for name in ("converged", "failed", "stalled", "undetermined") if record[name]]
    more = f", agreement {record['agreement']:.2f}" * bool(np.isfinite(record["agreement"]))
    if np.isfinite(record["explained"]):
        more += f", explains {record['explained']:.0%} of withheld readings"
    more += f"; prior: {record['prior']}"
    title = f"{', '.join(flags) or 'not converged'}; residual {record['residual']:.3g}{more}"
    figure.suptitle(title, parse_math=False)
    if notes := str(record["notes"]).splitlines():
        lines = (textwrap.fill(note, width) for note in notes)
        figure.supxlabel("\n".join(lines), fontsize="medium", parse_math=False)
    return figure


def draw_volume_page(record: Record, patterns: Patterns | None) -> Figure:
    """In the laboratory's axes if the geometry is known, and else in those of the image."""
    figure = Figure(figsize=(14, 12), layout="constrained")
    top, moduli, phases = figure.subplots(3, 3)
    if patterns is not None:
        frame, *pixel = np.asarray(patterns.center)
        patterns = Patterns(patterns.measured[frame], patterns.fit[frame], np.array(pixel))
    draw_patterns(top[:2], patterns)
    draw_curve(top[2], record, 1, float(record["resolution"]), "voxels")

    if (crystal := crystal_in(record)) is None:
        image, size, unit = record["image"], 1.0, "voxels"
        box = close_up(record["support"]) if record["support"].any() else ()
        image, names = without_slope(image[box]), ("frame", "row", "column")
    else:
        image, size, unit, names = crystal.image, 1e9 * crystal.voxel_size, "nm", ("x", "y", "z")
    heights = abs(image)
    weights = heights**2 + 1e-30
    middle = [round(np.average(places, weights=weights)) for places in np.indices(image.shape)]
    phase = np.where(heights > 0.15 * heights.max(), np.angle(image), np.nan)
    # A few stray voxels must not set the scale.
    reach = float(np.percentile(np.append(abs(phase[np.isfinite(phase)]), 0.1), 98)) or 0.1
    for row, title, values, style in (
        (moduli, "modulus", heights, {"cmap": "gray", "vmin": 0, "vmax": heights.max() or 1}),
        (phases, "phase", phase, {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}),
    ):
        for axis, axes in enumerate(row):
            cut = values.take(middle[axis], axis)
            down, across = (f"{name} ({unit})" for name in names if name != names[axis])
            shown = axes.imshow(cut, extent=(0, cut.shape[1] * size, len(cut) * size, 0), **style)
            axes.set(title=f"{title}, at the middle {names[axis]}", xlabel=across, ylabel=down)
        figure.colorbar(shown, ax=row[-1], shrink=0.8)
    return with_verdict(figure, record, 170)
