"""One page on one shot: a frame and its fit, the image, and what else the solve has found."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from fastecpr._files._stored import Values
from fastecpr._files._writers import Record, crystal_in
from fastecpr._physics import _resolution
from fastecpr._physics._lattice import without_slope
from fastecpr._physics._phase import bare_ground, is_transmission, phase_in, plane_through

_CYCLIC = {"cmap": "twilight_shifted", "vmin": -np.pi, "vmax": np.pi}


class Patterns(NamedTuple):
    """One frame's amplitudes, NaN in its gaps, and those that the image predicts."""

    measured: Values
    fit: Values
    # The pixel of zero frequency. Patterns that have one are drawn on a log scale.
    center: Values | None
    # The pattern's sides over those of the part that was solved.
    cropped_by: Sequence[float] | None = None


class Panel(NamedTuple):
    title: str
    values: Values
    # That of the colour bar, which a panel without one lacks.
    unit: str
    style: dict[str, Any]


def _draw(axes: Any, panel: Panel, pixel: Sequence[float] | None = None, unit: str = "") -> None:
    """Draw a panel, with a scale bar if it has a `pixel`: in metres, or else in the `unit`."""
    height, width = np.multiply(panel.values.shape, pixel or 1)
    shown = axes.imshow(panel.values, extent=(0, width, height, 0), **panel.style)
    axes.set(title=panel.title, xticks=[], yticks=[])
    if panel.unit:
        axes.figure.colorbar(shown, shrink=0.8, label=panel.unit)
    if pixel:
        decade = 10 ** math.floor(math.log10(width / 3))
        length = max(step * decade for step in (1, 2, 5) if step * decade <= 1.01 * width / 3)
        size, name = (1, unit) if unit else _resolution.length_unit(1.01 * length)
        label = f"{length / size:g} {name}"
        bar = AnchoredSizeBar(
            axes.transData, length, label, "lower right", 0.3, 0.4, size_vertical=height / 80
        )
        bar.patch.set(alpha=0.8, edgecolor="none")
        axes.add_artist(bar)


def draw_patterns(pair: Any, patterns: Patterns | None) -> None:
    if patterns is None:
        pair[0].text(0.5, 0.5, "the readings are not kept with a saved result", ha="center")
        for axes in pair:
            axes.set_axis_off()
        return
    measured, fit, pixel, cropped_by = patterns
    shown, detector, unit = [measured**2, fit**2], np.array(measured.shape), "intensity"
    low, high = np.nanquantile(shown[0], [0.001, 0.999])
    if pixel is not None:
        # A pattern at the corner is shown with its beam in the middle.
        shift = detector // 2 * (np.minimum(pixel, detector - pixel) < detector / 16).all()
        lit, pixel, unit = shown[0][shown[0] > 0], (pixel + shift) % detector, "log10 of intensity"
        floor = np.quantile(lit, 0.02) if lit.size else 1
        low, high = np.log10([floor, max(np.nanmax(shown[0]), 4 * floor)])
        shown = [np.log10(np.roll(each, shift, (0, 1)).clip(floor)) for each in shown]
    for axes, title, values in zip(pair, ("measured", "fit"), shown, strict=True):
        _draw(axes, Panel(title, values, f"{unit} (units of y²)", {"vmin": low, "vmax": high}))
        if pixel is not None and cropped_by is not None and max(cropped_by[-2:]) > 1:
            kept = detector / cropped_by[-2:]
            corner = (pixel - kept / 2 + 0.5)[::-1]
            axes.add_patch(Rectangle(tuple(corner), *kept[::-1], fill=False, ec="white", ls="--"))
            axes.set(
                title=f"{title}; only the dashed part is solved",
                xlim=(0, detector[1]),
                ylim=(detector[0], 0),
            )


def _stretched(values: Values) -> dict[str, Any]:
    low, high = np.nanquantile(values, [0.002, 0.998])
    return {"cmap": "gray", "vmin": low, "vmax": high}


def _in_transmission(record: Record, plain: Values | None) -> list[Panel]:
    """Return the panels of a sample in a beam, relative to its bare ground."""
    inside, modulus = record["support"], abs(record["image"])
    phase, jumps = phase_in(record, inside)
    ground = bare_ground(phase, modulus)
    phase = phase - plane_through(phase, ground)
    light = np.where(inside, modulus**2 / (np.mean(modulus[ground] ** 2) or 1), np.nan)
    title = "unwrapped phase" + f" (unsound; jumps: {jumps.sum()})" * bool(jumps.any())
    panels = [
        Panel("transmission", light, "share of the bare ground's intensity", _stretched(light)),
        Panel(title, phase, "rad", _stretched(phase)),
    ]
    if plain is not None:
        # It is unwrapped about the image's phase, so that its noise leaves no turns behind.
        other = plain * record["image"].conj()
        other = phase + np.angle(other * other[inside].sum().conj())
        panels.append(Panel("phase without the prior", other, "rad", panels[1].style))
    return panels


def _on_dark_ground(record: Record, plain: Values | None) -> list[Panel]:
    image, unit = record["image"], "units of y"
    style = {"cmap": "gray", "vmin": 0, "vmax": abs(image).max()}
    panels = [Panel("modulus", abs(image), unit, style)]
    if plain is not None:
        panels.append(Panel("modulus without the prior", abs(plain), unit, style))
    if np.iscomplexobj(image):
        panels.append(Panel("phase", _phase_where_bright(image), "rad", _CYCLIC))
    return [*panels, Panel("support", record["support"], "", style | {"vmax": 1})]


def _phase_where_bright(field: Values) -> Values:
    return np.where(abs(field) > 0.05 * abs(field).max(), np.angle(field), np.nan)


def close_up(support: Values) -> tuple[slice, ...]:
    """The box around a support, with a margin."""
    spans = [np.unique(places) for places in support.nonzero()]
    return tuple(
        slice(max(int(s[0]) - 4 - len(s) // 10, 0), s[-1] + 5 + len(s) // 10) for s in spans
    )


def _well_lit(record: Record) -> tuple[slice, ...]:
    """Return the box that a scan's probe has gone over with its middle, beyond which it is dim."""
    light = np.square(abs(record["probe"])).sum(0) + 1e-30
    middle = np.array([np.average(places, weights=light) for places in np.indices(light.shape)])
    # A probe in the near field lights its whole window.
    width = np.sqrt(
        [
            np.average((at - m) ** 2, weights=light)
            for at, m in zip(np.indices(light.shape), middle, strict=True)
        ]
    )
    reach = np.ptp(record["positions"], axis=0) / 2 + width * (
        1 if width.min() > min(light.shape) / 4 else 0.25
    )
    middle += np.subtract(record["support"].shape, light.shape) / 2
    return tuple(
        slice(max(round(at - by), 0), round(at + by) + 1)
        for at, by in zip(middle, reach, strict=True)
    )


def draw_curves(axes: Any, record: Record, pixel_size: Sequence[float] | None, unit: str) -> None:
    size, name = _resolution.length_unit(30 * max(pixel_size)) if pixel_size else (1, unit[:-1])
    edge = 0.5 * size / max(pixel_size or (1,))
    steps = (np.arange(len(record["prtf"])) + 0.5) / len(record["prtf"]) * edge
    for curve, threshold, label, rule in (
        (record.get("frc"), record.get("frc_threshold"), "correlation of halves", "half a bit"),
        (record["prtf"], np.full_like(steps, 1 / np.e), "transfer function", "1/e"),
    ):
        if curve is not None and np.isfinite(curve).any():
            (line,) = axes.plot(steps, curve, label=label)
            if threshold is not None:
                axes.plot(steps, threshold, ":", color=line.get_color(), label=rule)
    if not axes.lines:
        axes.set_axis_off()
        return
    title = _resolution.in_words(float(record["resolution"]), pixel_size, unit)
    axes.set(title=title, xlabel=f"cycles / {name}", xlim=(0, edge), ylim=(0, 1.05))
    axes.locator_params("x", nbins=5)
    axes.legend()


def _draw_zernike(axes: Any, record: Record) -> None:
    """The first four are left out, since they only say where the bead is."""
    beyond = record["zernike"][4:]
    axes.bar(np.arange(len(beyond)) + 4 + 1, beyond)
    title = f"aberrations: Strehl ratio {record['strehl']:.2f}"
    axes.set(title=title, xlabel="Noll's index", ylabel="radians RMS")


def _other_fields(record: Record) -> list[Panel]:
    """Return any other complex field that the solve has found, such as a probe's modes."""
    panels = []
    for name, values in record.items():
        if name not in ("image", "start") and values.ndim > 1 and np.iscomplexobj(values):
            modes = values.reshape(-1, *values.shape[-2:])
            title = f"{name}'s modulus" + f": {len(modes)} modes" * (len(modes) > 1)
            unit = "units of y" if name == "probe" else "relative"
            panels.append(Panel(title, np.linalg.norm(modes, axis=0), unit, {"cmap": "magma"}))
            if len(modes) == 1:
                panels.append(
                    Panel(f"{name}'s phase", _phase_where_bright(modes[0]), "rad", _CYCLIC)
                )
    return panels


def draw_page(
    record: Record, pixel_size: Sequence[float] | None, patterns: Patterns | None
) -> Figure:
    """Draw an image's page. Of a colour image, the first channel is drawn."""
    support = record["support"] if record["support"].any() else ~record["support"]
    box = close_up(support)
    if "positions" in record and support[lit := _well_lit(record)].any():
        box = lit
    part = {
        name: np.atleast_3d(values)[..., 0][box]
        for name, values in {**record, "support": support}.items()
        if name in ("image", "start", "support", "slow_phase")
    }
    plain = part.get("start")
    # A mosaic of tiles keeps no start of its own.
    plain = None if plain is None or not plain.any() or (plain == part["image"]).all() else plain
    in_a_beam = is_transmission(record) and part["image"].any()
    panels = (_in_transmission if in_a_beam else _on_dark_ground)(part, plain)
    others = _other_fields(record)
    panels, others = panels + others[:1], others[1:]
    if "coverage" in record:
        others.append(
            Panel("LEDs that see each frequency", record["coverage"], "count", {"cmap": "magma"})
        )
    figure = Figure(figsize=(4.7 * len(panels), 8.6), layout="constrained")
    top, bottom = figure.subplots(2, len(panels))
    draw_patterns(top[:2], patterns)
    spare = list(top[2:])
    if "zernike" in record:
        _draw_zernike(spare.pop(0), record)
    elif spare and not np.isnan(record["resolution"]):
        draw_curves(spare.pop(0), record, pixel_size, "pixels")
    for axes, panel in zip(spare, others, strict=False):
        _draw(axes, panel)
    for axes in spare[len(others) :]:
        axes.set_axis_off()
    for axes, panel in zip(bottom, panels, strict=True):
        # A pupil lies in the spectrum.
        pixel = None if panel.title.startswith("pupil") else pixel_size or (1, 1)
        _draw(axes, panel, pixel, "" if pixel_size else "pixels")
    return with_verdict(figure, record, 60 * len(panels))


def with_verdict(figure: Figure, record: Record, width: int) -> Figure:
    """Put the verdict above it, and the diagnosis below in lines of that width."""
    has_doubts = record["stalled"] or record["undetermined"]
    verdict = "passed" + ", with the doubts below" * bool(has_doubts or not record["converged"])
    more = f", agreement {record['agreement']:.2f}" * bool(np.isfinite(record["agreement"]))
    if np.isfinite(record["explained"]):
        more += f", explains {min(record['explained'], 1):.0%} of withheld readings"
    more += f"; prior: {record['prior']}"
    title = f"{'FAILED' if record['failed'] else verdict}; residual {record['residual']:.3g}{more}"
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
        patterns = Patterns(
            patterns.measured[frame], patterns.fit[frame], np.array(pixel), patterns.cropped_by
        )
    draw_patterns(top[:2], patterns)
    draw_curves(top[2], record, None, "voxels")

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
        figure.colorbar(
            shown, ax=row[-1], shrink=0.8, label="rad" if title == "phase" else "units of y"
        )
    return with_verdict(figure, record, 170)
