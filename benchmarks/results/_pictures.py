"""The pictures that are drawn from stored tables."""

from pathlib import Path

from matplotlib.figure import Figure

_METHODS = "Gerchberg-Saxton", "fast", "accurate"


def draw_holograms(table: list[list[str]], path: Path) -> None:
    """Each kind's SNR against the Fresnel number."""
    (_, *kinds), *rows = table
    numbers = [float(row[0].split(",")[0]) for row in rows]
    figure = Figure(figsize=(12, 3), layout="constrained")
    panels = figure.subplots(1, len(kinds), sharey=True)
    for column, (axes, kind) in enumerate(zip(panels, kinds, strict=True), 1):
        cells = [[float(x.rstrip("\\*")) for x in row[column].split(",")] for row in rows]
        axes.semilogx(numbers, cells, "o-", label=_METHODS)
        axes.set(title=kind, xlabel="Fresnel number of a pixel")
    panels[0].set_ylabel("SNR (dB)")
    panels[-1].legend()
    figure.savefig(path, dpi=80)
