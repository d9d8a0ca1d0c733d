"""Solve the same frames of every operator on each back end, and compare."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fastecpr import CDP, LinearOperator, Solver, quality, simulate
from fastecpr._cli._demo import Example, as_picture, example, photograph, transparent
from fastecpr._files._stored import Values

_SIDE = 32
# Back ends round differently and draw different noise, which OSF's search amplifies.
_TOLERANCE_DB = {"OSF": 1.5, "OSF, a volume": 4}
_USUAL_TOLERANCE_DB = 0.4


def _examples() -> dict[str, Example]:
    coded = example("cdp", _SIDE)
    forward, adjoint = coded.operator.forward, coded.operator.adjoint
    field = 100 * transparent(photograph(_SIDE))
    return {
        "CDP": coded,
        "complex CDP": Example(field, CDP.random(field.shape, domain="complex"), 4),
        "OSF": example("osf", _SIDE),
        "OSF, a volume": example("bragg", 2 * _SIDE),
        "NearField": example("nearfield", 2 * _SIDE),
        "FourierPtychography": example("fourier", 2 * _SIDE),
        "Ptychography": example("ptychography", 2 * _SIDE),
        "LinearOperator": coded._replace(operator=LinearOperator(field.shape, forward, adjoint)),
    }


def _trial(case: Example, y: Values, choice: Mapping[str, Any]) -> tuple[float, float, bool]:
    """PSNR, seconds, and whether a seed repeats the image."""
    solver = Solver(case.guess or case.operator, preset="fast", **choice)
    images = []
    # A GPU runs the first solve as it is, records the second, and replays the third.
    for _ in range(3 if solver.device.type == "cuda" else 2):
        began = time.perf_counter()
        images.append(solver(y, alpha=case.alpha).image)
        seconds = time.perf_counter() - began
    found, truth = (as_picture(image, case) for image in (images[-1], case.truth))
    psnr = quality(found, truth, data_range=255).psnr
    return psnr, seconds, all(np.array_equal(images[0], image) for image in images)


def compare(choices: Sequence[Mapping[str, Any]]) -> Iterator[tuple[str, bool]]:
    """A line for each operator on each back end, and whether it is like the first, the CPU's."""
    for name, case in _examples().items():
        y = simulate(case.truth, case.operator, alpha=case.alpha)
        expected = None
        for choice in choices:
            label = f"  {name:19} {' / '.join(choice.values()):32}"
            try:
                with warnings.catch_warnings(action="ignore"):
                    psnr, seconds, repeats = _trial(case, y, choice)
            except Exception as error:  # Whatever goes wrong belongs in the report.
                yield f"{label} FAILS: {error!r}", False
                continue
            expected = expected or psnr
            close = abs(psnr - expected) <= _TOLERANCE_DB.get(name, _USUAL_TOLERANCE_DB)
            verdict = "DIFFERS" if not close else "ok" if repeats else "DOES NOT REPEAT"
            yield f"{label} {psnr:6.2f} dB {1e3 * seconds:7.0f} ms  {verdict}", verdict == "ok"
