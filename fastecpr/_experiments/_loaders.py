"""The experiments that `load` knows. The first that claims a file gets it."""

from __future__ import annotations

from fastecpr._experiments._cdp._loading import CODED
from fastecpr._experiments._fourier._loading import LED_FRAMES
from fastecpr._experiments._holograms._loading import HOLOGRAMS
from fastecpr._experiments._osf._loading import PATTERNS, ROCKING_CURVES
from fastecpr._experiments._scans._loading import SCANS

LOADERS = ROCKING_CURVES, LED_FRAMES, SCANS, HOLOGRAMS, CODED, PATTERNS
