"""What an experiment may know of its readings, before any solve."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from fastecpr._base._findings import Finding
from fastecpr._physics._spectrum import Place


class Centred:
    """An experiment in the far field, whose zero frequency may lie anywhere on the detector."""

    # False for an operator that is in the far field only with other arguments.
    has_center = True

    def find_center(self, y: Tensor) -> Place:
        """Where zero frequency is."""
        raise NotImplementedError

    def at_center(self, y: Tensor, offset: Place, finds_offset: bool) -> tuple[Tensor, Place]:
        """A pattern that was moved to the corner, and the part of a pixel by which it is off."""
        return y, offset


class Checked:
    """An experiment that can tell what its readings should be like."""

    def check_problem(self, *, phaseless: bool, has_user_parts: bool) -> None:
        """Refuse a Solver that cannot work with such readings, or a user's channel or solver."""

    def find_losses(self, y: Tensor, valid: Tensor | None) -> Iterator[tuple[Tensor, Finding]]:
        """Masks of whole frames or pixels that hold no reading. Each is zero in `y` by the next."""
        return iter(())

    def find_faults(self, y: Tensor, valid: Tensor | None) -> Tensor | None:
        """Which readings are hot or dead pixels, if they alone show it."""
        return None

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int] | None:
        """How many readings are independent, and how many numbers they must fix, if not all."""
        return None

    def repeated(self, y: Tensor) -> Tensor | None:
        """For each reading, another of the same amplitude, if A repeats them."""
        return None

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[Finding]:
        """Signs that `y` does not come of this operator."""
        return []


def has_center(operator: object) -> bool:
    """Whether its readings have a zero frequency."""
    return isinstance(operator, Centred) and operator.has_center


def checks_of(operator: object) -> Checked:
    """Its own, or else checks that find nothing."""
    return operator if isinstance(operator, Checked) else Checked()


def measured_count(y: Tensor, has_gaps: bool) -> int:
    """The readings of the channel that has fewest."""
    return int((y >= 0).flatten(1).sum(1).min()) if has_gaps else y[0].numel()


def refuse_user_parts(operator: object, has_user_parts: bool) -> None:
    """For the `check_problem` of an experiment that models its own noise."""
    if has_user_parts:
        raise ValueError(
            f"{type(operator).__name__} takes plain amplitudes; leave out the channel or "
            "LinearSolver"
        )
