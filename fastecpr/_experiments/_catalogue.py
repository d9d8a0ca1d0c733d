"""The experiments that the package knows, by their operators and by their files."""

from __future__ import annotations

from fastecpr._course._course import Experiment
from fastecpr._experiments._cdp._experiment import BeadStacks, CodedPatterns
from fastecpr._experiments._cdp._loading import BEAD_STACKS, CODED
from fastecpr._experiments._cdp._operator import CDP
from fastecpr._experiments._cdp._through_focus import ThroughFocus
from fastecpr._experiments._fourier._experiment import LEDStacks
from fastecpr._experiments._fourier._loading import LED_FRAMES
from fastecpr._experiments._fourier._operator import FourierPtychography
from fastecpr._experiments._general._operator import UsersExperiment
from fastecpr._experiments._holograms._experiment import InlineHolograms
from fastecpr._experiments._holograms._loading import HOLOGRAMS
from fastecpr._experiments._holograms._operator import NearField
from fastecpr._experiments._osf._experiment import Patterns
from fastecpr._experiments._osf._loading import PATTERNS, ROCKING_CURVES
from fastecpr._experiments._osf._operator import OSF
from fastecpr._experiments._scans._experiment import Scans
from fastecpr._experiments._scans._loading import SCANS
from fastecpr._experiments._scans._operator import Ptychography
from fastecpr._physics._model import Model

# The first loader that claims a file gets it.
LOADERS = ROCKING_CURVES, BEAD_STACKS, LED_FRAMES, SCANS, HOLOGRAMS, CODED, PATTERNS
EXPERIMENTS: dict[type[Model], type[Experiment]] = {
    CDP: CodedPatterns,
    ThroughFocus: BeadStacks,
    OSF: Patterns,
    NearField: InlineHolograms,
    Ptychography: Scans,
    FourierPtychography: LEDStacks,
}


def experiment_for(operator: Model) -> Experiment:
    """Return the experiment of an operator, or of the class that it derives from."""
    kinds = (EXPERIMENTS[kind] for kind in type(operator).__mro__ if kind in EXPERIMENTS)
    return next(kinds, UsersExperiment)(operator)
