"""Generated crystals, as a Bragg peak sees them: facets, strain and defects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fastecpr.export._scenes import log_uniform

# From places (3, ...), in pixels from the crystal's middle, to complex values of modulus near 1.
Crystal = Callable[[Any], Any]


def _directions(rng: np.random.Generator, count: int) -> Any:
    drawn = rng.normal(size=(count, 3))
    return drawn / np.linalg.norm(drawn, axis=1, keepdims=True)


def _swell(rng: np.random.Generator, length: float) -> Crystal:
    """A smooth real field of unit SD, which changes over that length."""
    waves, shifts = rng.normal(size=(8, 3)) / length, rng.uniform(0, 2 * np.pi, 8)
    return lambda places: np.cos(np.tensordot(places, waves, (0, 1)) + shifts).sum(-1) / 2


def _depth(rng: np.random.Generator, radius: float) -> Crystal:
    """How far each place lies within a faceted or rounded body; negative outside."""
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    normals = np.vstack([turn, -turn, _directions(rng, int(rng.integers(0, 20)))])
    # A rocking curve's axes are neither square nor of one scale.
    normals = normals @ (np.diag(rng.uniform(1, 1.7, 3)) + rng.normal(size=(3, 3)) * 0.15)
    lengths = np.linalg.norm(normals, axis=1)
    distances = radius * rng.uniform(0.65, 1, len(normals)) / lengths
    rounding = radius * log_uniform(rng, 0.005, 0.15)

    def depth(places: Any) -> Any:
        below = distances - np.tensordot(places, normals / lengths[:, None], (0, 1))
        least = below.min(-1, keepdims=True)
        return least[..., 0] - rounding * np.log(np.exp((least - below) / rounding).sum(-1) ** 0.5)

    return depth


def dislocation(rng: np.random.Generator, radius: float) -> Crystal:
    """A straight one: a vortex of the phase around a dark core."""
    across, through = np.linalg.qr(rng.normal(size=(3, 2)))[0].T, rng.normal(size=2) * radius / 6
    core, winding = rng.uniform(0.6, 1.6), int(rng.choice([1, 1, 1, 2]))

    def factor(places: Any) -> Any:
        apart = (np.tensordot(places, across, (0, 1)) - through) @ np.array([1, 1j])
        return (apart / np.sqrt(abs(apart) ** 2 + core**2)) ** winding

    return factor


def _fault(rng: np.random.Generator, radius: float) -> Crystal:
    """A plane at which the phase jumps, or a twin that does not diffract here."""
    normal, place = _directions(rng, 1)[0], rng.normal() * radius / 4
    thickness = rng.choice([0, rng.uniform(1, 1 + radius / 3)])
    jump = np.exp(1j * rng.uniform(0, 2 * np.pi))

    def factor(places: Any) -> Any:
        height = np.tensordot(normal, places, 1) - place
        return (0.5 - height).clip(0, 1) + jump * (0.5 + height - thickness).clip(0, 1)

    return factor


def _void(rng: np.random.Generator, radius: float) -> Crystal:
    middle, size = rng.normal(size=3) * radius / 3, rng.uniform(1, 1 + radius / 3)
    return lambda places: (0.5 + np.linalg.norm(places.T - middle, axis=-1).T - size).clip(0, 1)


def crystal(rng: np.random.Generator, radius: float, defects: float = 0.5) -> Crystal:
    """One that reaches about so many pixels from its middle, with so many defects on average."""
    depth, edge = _depth(rng, radius), log_uniform(rng, 1, 2.5)
    strain, density = (_swell(rng, radius * rng.uniform(0.4, 1.2)) for _ in range(2))
    strength, unevenness = log_uniform(rng, 0.1, 1.5), log_uniform(rng, 0.005, 0.12)
    skin, surface_strain = rng.uniform(1, 1 + radius / 5), rng.normal() * rng.choice([0, 0.8])
    kinds = dislocation, dislocation, _fault, _void
    flaws = [kinds[rng.integers(len(kinds))](rng, radius) for _ in range(rng.poisson(defects))]

    def values(places: Any) -> Any:
        below = depth(places)
        phase = strain(places) * (strength + surface_strain * np.exp(-below.clip(0) / skin))
        field = (0.5 + below / edge).clip(0, 1) * np.exp(unevenness * density(places) + 1j * phase)
        for flaw in flaws:
            field = field * flaw(places)
        return field

    return values


def on_grid(values: Crystal, side: int) -> Any:
    """In the middle of a cube."""
    return values(np.indices((side,) * 3) - (side - 1) / 2)
