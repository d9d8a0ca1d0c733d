"""Keep steps with momentum from growing without bound."""

from __future__ import annotations

from torch import Tensor

from fastecpr._base._recording import Carried
from fastecpr.kernels._formulas import Pair, Term, Total, formula, where
from fastecpr.kernels._interface import Kernels

# With momentum, steps oscillate and grow once they overshoot by about a third.
_CAUTION, _LEAST_SHARE, _RECOVERY = 0.8, 0.3, 1.05


@formula
def _curvature(values: Pair, correction: Pair, were: Pair, was: Pair) -> tuple[Total, Total]:
    move = values - were
    return Total(move.power()), Total(move.dot(was - correction))


@formula
def _next_share(squared_move: Term, change: Term, share: Term) -> Term:
    """Barzilai and Borwein's step. A mode that grows soon makes up most of the move."""
    length = squared_move / change
    safe = where(length > 0, _CAUTION * length, 1).at_least(_LEAST_SHARE).at_most(1)
    return safe.at_most(_RECOVERY * share)


class Pace(Carried):
    """Shortens the corrections of one unknown, by the curvature that its last move has shown."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels
        self._before: tuple[Tensor, Tensor] | None = None
        self._share: Tensor | float = 1.0

    def share(self, values: Tensor, correction: Tensor) -> Tensor | float:
        """Of the correction that is to be taken. Both are kept, so neither may be written to."""
        before, self._before = self._before, (values, correction)
        if before is not None and before[0].shape == values.shape:
            rows = (each.view(-1, values.shape[-1]) for each in (values, correction, *before))
            self._share = _next_share(self._kernels, *_curvature(self._kernels, *rows), self._share)
        return self._share
