"""Phase retrieval by deepECpr: recover an image x from y = |Ax| + noise.

>>> fastecpr.reconstruct(fastecpr.load("scan.cxi")).save("object.cxi")  # doctest: +SKIP
"""

import importlib
from typing import TYPE_CHECKING

from fastecpr._base._errors import BackendError, DataWarning, DivergenceWarning
from fastecpr._base._findings import Finding
from fastecpr._base._pickles import answer_for_moved_modules
from fastecpr._options._detector import Detector
from fastecpr._options._presets import PRESETS
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage

if TYPE_CHECKING:
    from fastecpr import channels, denoisers, options
    from fastecpr._api._assembly import Progress
    from fastecpr._api._load import load
    from fastecpr._api._metrics import Quality, align, quality
    from fastecpr._api._module import SolverModule
    from fastecpr._api._quantities import Quantities
    from fastecpr._api._reconstruct import reconstruct
    from fastecpr._api._result import Result, load_result
    from fastecpr._api._simulate import simulate
    from fastecpr._api._solver import Solver
    from fastecpr._experiments._cdp._operator import CDP
    from fastecpr._experiments._cdp._through_focus import ThroughFocus
    from fastecpr._experiments._fourier._model import led_grid
    from fastecpr._experiments._fourier._operator import FourierPtychography
    from fastecpr._experiments._general._operator import LinearOperator
    from fastecpr._experiments._holograms._operator import NearField
    from fastecpr._experiments._osf._operator import OSF, Rocking
    from fastecpr._experiments._scans._focusing import probe_from_optics
    from fastecpr._experiments._scans._operator import Ptychography
    from fastecpr._files._measurement import Measurement
    from fastecpr._files._reader import read
    from fastecpr._physics._lattice import Crystal
    from fastecpr._physics._operator import Operator
    from fastecpr._physics._phase import unwrapped_phase
    from fastecpr._runs._follow import follow
    from fastecpr._runs._run import Summary
    from fastecpr._runs._stack import reconstruct_stack
    from fastecpr.export._training._tuning import Training, train

__version__ = "0.1.0"

__all__ = [
    "CDP",
    "OSF",
    "PRESETS",
    "BackendError",
    "Crystal",
    "DataWarning",
    "Detector",
    "DivergenceWarning",
    "Finding",
    "FourierPtychography",
    "LinearOperator",
    "Measurement",
    "NearField",
    "Operator",
    "Progress",
    "Ptychography",
    "Quality",
    "Quantities",
    "Result",
    "Rocking",
    "Settings",
    "Solver",
    "SolverModule",
    "Stage",
    "Summary",
    "ThroughFocus",
    "Training",
    "align",
    "channels",
    "denoisers",
    "follow",
    "led_grid",
    "load",
    "load_result",
    "options",
    "probe_from_optics",
    "quality",
    "read",
    "reconstruct",
    "reconstruct_stack",
    "simulate",
    "train",
    "unwrapped_phase",
]

# These need torch, which takes seconds to import, so they are loaded at first use.
_HOMES = {
    "CDP": "_experiments._cdp._operator",
    "ThroughFocus": "_experiments._cdp._through_focus",
    "LinearOperator": "_experiments._general._operator",
    "NearField": "_experiments._holograms._operator",
    "OSF": "_experiments._osf._operator",
    "Rocking": "_experiments._osf._operator",
    "Crystal": "_physics._lattice",
    "Ptychography": "_experiments._scans._operator",
    "probe_from_optics": "_experiments._scans._focusing",
    "FourierPtychography": "_experiments._fourier._operator",
    "led_grid": "_experiments._fourier._model",
    "Operator": "_physics._operator",
    "Measurement": "_files._measurement",
    "read": "_files._reader",
    "load": "_api._load",
    "Progress": "_api._assembly",
    "Result": "_api._result",
    "load_result": "_api._result",
    "Solver": "_api._solver",
    "SolverModule": "_api._module",
    "reconstruct": "_api._reconstruct",
    "simulate": "_api._simulate",
    "Quality": "_api._metrics",
    "align": "_api._metrics",
    "quality": "_api._metrics",
    "unwrapped_phase": "_physics._phase",
    "Quantities": "_api._quantities",
    "Summary": "_runs._run",
    "follow": "_runs._follow",
    "reconstruct_stack": "_runs._stack",
    "Training": "export._training._tuning",
    "train": "export._training._tuning",
}

answer_for_moved_modules()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("channels", "denoisers", "export", "kernels", "options"):
            return importlib.import_module(f"fastecpr.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'fastecpr' has no attribute {name!r}")
        return getattr(importlib.import_module(f"fastecpr.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
