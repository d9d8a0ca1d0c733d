"""The objective's pupil: a disc, times the exponential of a polynomial."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# The powers of the two axes in each term of the log, and whether it is of the phase.
TERMS = [
    (degree - k, k, is_phase)
    for is_phase, degrees in ((True, range(2, 7)), (False, (2,)))
    for degree in degrees
    for k in range(degree + 1)
]


# One more term of the modulus is this power of the radius, since a lens's rim is not sharp.
_RIM_POWER = 16
_IS_PHASE = [*(is_phase for *_, is_phase in TERMS), False]


def blank_terms() -> Tensor:
    return torch.zeros(len(_IS_PHASE), dtype=torch.float64, device="cpu")


def defocused(defocus: float) -> Tensor:
    """Return the coefficients of a paraboloid with this phase at the rim."""
    coefficients = blank_terms()
    coefficients[0] = coefficients[2] = defocus
    return coefficients


def _disc_mean(a: int, b: int) -> float:
    """Of x^a y^b over the unit disc."""
    if a % 2 or b % 2:
        return 0
    return math.gamma((a + 1) / 2) * math.gamma((b + 1) / 2) / math.gamma((a + b) / 2 + 2) / math.pi


def _term(x: Tensor, y: Tensor, a: int, b: int) -> Tensor:
    """x^a y^b without its tilt, which would only move the image."""
    return x**a * y**b - 4 * (_disc_mean(a + 1, b) * x + _disc_mean(a, b + 1) * y)


class PupilGrid:
    """On a centred spectrum, in which the disc has these `radii` in cycles a pixel. On the CPU."""

    def __init__(self, shape: Sequence[int], radii: Sequence[float]) -> None:
        down, across = (
            (torch.arange(side, device="cpu") - side // 2) / (side * radius)
            for side, radius in zip(shape, radii, strict=True)
        )
        rim = min(side * radius for side, radius in zip(shape, radii, strict=True))
        # Its edge is a pixel wide.
        self.opening = ((1 - torch.hypot(down[:, None], across)) * rim + 0.5).clamp(0, 1).float()
        self.places = rows, columns = self.opening.nonzero().unbind(1)
        # (terms, places): each one's part in the log of the pupil, but for the phase's factor i.
        self.terms = torch.stack(
            [
                *(_term(down[rows], across[columns], i, j) for i, j, _ in TERMS),
                torch.hypot(down[rows], across[columns]).clamp(max=1) ** _RIM_POWER,
            ]
        ).float()
        self.units = torch.tensor([1j if is_phase else 1 for is_phase in _IS_PHASE], device="cpu")

    def pupil(self, coefficients: Tensor) -> Tensor:
        scaled = (coefficients * self.units).to(torch.complex64)
        logs = torch.complex(scaled.real @ self.terms, scaled.imag @ self.terms)
        pupil = self.opening.to(torch.complex64)
        pupil[self.places] *= logs.exp()
        return pupil


def defocus_of(coefficients: Tensor, aperture: float, wavelength: float) -> float:
    """In metres, from the paraboloid that fits the phase best."""
    terms = PupilGrid((32, 32), (0.45, 0.45)).terms.double()
    phase = coefficients * coefficients.new_tensor(_IS_PHASE) @ terms
    bowl = terms[0] + terms[2] - (terms[0] + terms[2]).mean()
    return -float(phase @ bowl / (bowl @ bowl)) * wavelength / (math.pi * aperture**2)
