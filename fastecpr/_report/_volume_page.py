"""The page of a volume: its brightest frame and that frame's fit, and three cuts through it."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from fastecpr._files._volumes import crystal_in
from fastecpr._files._writers import Record
from fastecpr._physics._lattice import without_slope
from fastecpr._report._page import Patterns, close_up, draw_curve, draw_patterns, with_verdict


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
