"""A scan's geometry from its readings alone.

Away from the probe's focus, a frame is a shadow of the sample, and a neighbouring frame has the
same shadow in another place. That parallax is a matrix times the step between them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import measured_ones, power
from fastecpr._experiments._scans._preconditioner import typical
from fastecpr._experiments._scans._screening import chunks
from fastecpr._physics._spectrum import frequencies, radii

# Shadows are compared with at most this side, and in at most so many frames.
_SIDE, _MOST_FRAMES = 48, 4096
# Partners lie this share of the window apart, or else are nearest neighbours.
_APART = 0.1
_PAIRS_SEARCHED = 256
# The correlation that shows parallax, in standard errors.
_SIGNIFICANT = 5
# A slip is worth a solve if it gains this many SDs of one pair's likeness.
_SLIPS, _CLEAR_SLIP = (-2, -1, 1, 2), 4


class Slip(NamedTuple):
    """From frame `first` on, frame n was taken at position n + `by`."""

    first: int
    by: int


def _bright_box(pattern: Tensor, is_far: bool) -> list[Tensor]:
    """The rows and columns that hold a far-field pattern's bright part, and room around it."""
    weights = pattern * (pattern > 0.2 * typical(pattern))
    box = []
    for axis, side in enumerate(pattern.shape):
        places, line = frequencies(side, pattern), weights.sum(1 - axis)
        spread = float(((line * places**2).sum() / line.sum()).sqrt())
        kept = min(max(8 * math.ceil(7 * spread / 8), 24), side) if is_far else side
        box.append((torch.arange(kept, device=pattern.device) - kept // 2 * is_far) % side)
    return box


def _pairs(places: Tensor, apart: float) -> Tensor:
    """(2, pairs): the earlier and the later frame. Their steps have all directions."""
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy.spatial import KDTree

    points, own = np.tile(places.numpy(), (2, 1)), np.tile(np.arange(len(places)), 2)
    turns = 2.39996 * np.arange(len(points))
    tree = KDTree(places.numpy())
    apart = max(apart, float(np.median(tree.query(points, 2)[0][:, 1])))
    near = tree.query(points + apart * np.stack([np.cos(turns), np.sin(turns)], 1), 2)[1]
    other = np.where(near[:, 0] == own, near[:, 1], near[:, 0])
    return torch.from_numpy(np.unique(np.sort(np.stack([own, other]), 0), axis=1))


class Parallax:
    """For frames (N, h, w) whose mean is `pattern`. All that it holds is on the CPU."""

    def __init__(
        self, y: Tensor, pattern: Tensor, positions: Tensor, tilts: Tensor | None, is_far: bool
    ) -> None:
        y, self._positions = y[:_MOST_FRAMES], positions[:_MOST_FRAMES]
        rows, columns = _bright_box(pattern, is_far)
        bins = [-(-len(each) // _SIDE) for each in (rows, columns)]
        mean = pattern[rows][:, columns]
        weight = 1 / (mean + 0.5 * typical(pattern))
        shadows, box = [], (rows[:, None] * y.shape[2] + columns).flatten()
        for chunk in chunks(y, tilts):
            part = chunk.flatten(1).index_select(1, box).view(len(chunk), *mean.shape)
            seen, expected = part.clamp(min=0).square(), mean * measured_ones(part)
            flux = seen.sum((1, 2), keepdim=True) / expected.sum((1, 2), keepdim=True)
            contrast = ((seen / flux - expected) * weight).nan_to_num_()
            shadows.append(functional.avg_pool2d(contrast, bins).cpu())
        contrasts = torch.cat(shadows)
        self._shape = contrasts.shape[1:]
        self._spectra = torch.fft.rfft2(contrasts - contrasts.mean(0))
        self._apart = _APART * min(y.shape[1:])
        self._bins = torch.tensor(bins, dtype=torch.float64, device="cpu")

    def _whitened(self, floor: float) -> Tensor:
        """Down to this share of the mean power, for a sharp peak. No frame outweighs the others."""
        usual = power(self._spectra).mean(0)
        spectra = self._spectra * (usual + floor * usual.mean() + 1e-30).rsqrt()
        sizes = power(spectra).sum((1, 2), keepdim=True).sqrt()
        return cast(Tensor, spectra.div_(sizes.clamp(min=float(sizes.median()) + 1e-30)))

    def _correlations(self, spectra: Tensor, pairs: Tensor) -> Iterator[Tensor]:
        for first, second in pairs.split(256, 1):
            yield torch.fft.irfft2(spectra[first].conj() * spectra[second], s=self._shape)

    @functools.cached_property
    def _pairs(self) -> Tensor:
        return _pairs(self._positions, self._apart)

    @functools.cached_property
    def _maps(self) -> Tensor:
        """Each pair's correlation at every shift, in SDs of those at shifts of that length."""
        maps = torch.cat(list(self._correlations(self._whitened(0.01), self._pairs)))
        # What stays in one place on the detector is alike in all pairs.
        maps -= maps.mean(0)
        rings = (radii(maps[0]) * min(self._shape)).round().long().flatten()
        variances = rings.bincount(maps.square().mean(0).flatten()) / rings.bincount().clamp(min=1)
        maps /= (variances[rings].view(self._shape) + 0.1 * maps.var() + 1e-30).sqrt()
        return cast(Tensor, torch.fft.fftshift(maps, (1, 2)))

    def _steps(self) -> Tensor:
        return self._positions[self._pairs[1]] - self._positions[self._pairs[0]]

    def _values(self, shifts: Tensor, every: int = 1, mode: str = "bicubic") -> Tensor:
        """The correlations (pairs, count) at shifts (pairs, count, 2)."""
        sides = shifts.new_tensor(self._shape)
        grid = ((2 * (shifts + sides // 2) + 1) / sides - 1).flip(-1).to(self._maps)[:, None]
        maps = self._maps[::every, None]
        return functional.grid_sample(maps, grid, mode, align_corners=False)[:, 0, 0]

    def _searched(self) -> Tensor:
        """The best of all turns and scales, mirrored or not."""
        every = -(-len(self._maps) // _PAIRS_SEARCHED)
        steps = self._steps()[::every]
        reach = min(self._shape) // 2
        span = torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu")
        a, b = torch.cartesian_prod(span, span).T
        # With no shift at all, neighbours are alike whatever the geometry.
        used = (torch.hypot(a, b) > 1.4) & (torch.hypot(a, b) < 0.8 * reach)
        a, b = (each[used] / steps.norm(dim=1).median() for each in (a, b))
        matrices = torch.cat([torch.stack([a, -b, b, a], 1), torch.stack([a, b, b, -a], 1)])
        matrices = matrices.view(-1, 2, 2) * (self._bins.min() / self._bins)[:, None]
        shifts = (steps.float() @ matrices.float().flatten(0, 1).T).view(len(steps), -1, 2)
        return matrices[self._values(shifts, every, "nearest").sum(0).argmax()]

    def _refined(self, matrix: Tensor) -> Tensor:
        """By parabolas along each of its entries, which hardly affect each other."""
        steps = self._steps()
        unit = 0.5 / steps.norm(dim=1).median()
        moves = unit * torch.eye(4, dtype=torch.float64, device="cpu").view(4, 2, 2)
        for _ in range(4):
            tried = torch.cat([matrix[None], matrix - moves, matrix + moves])
            values = self._values((steps @ tried.flatten(0, 1).T).view(len(steps), -1, 2)).sum(0)
            here, below, above = values.double().split([1, 4, 4])
            curvature = (2 * here - below - above).clamp(min=1e-6)
            matrix = matrix + unit * ((above - below) / (2 * curvature)).clamp(-1, 1).view(2, 2)
        return matrix

    def matrix(self) -> Tensor | None:
        """The detector's pixels by which a shadow moves, for a step; None if there is no shadow."""
        if min(self._shape) < 4:
            return None
        steps, matrix = self._steps(), self._refined(self._searched())
        least, most = sorted(torch.linalg.svdvals(matrix).tolist())
        is_clear = (
            self._values((steps @ matrix.T)[:, None]).sum() > _SIGNIFICANT * len(steps) ** 0.5
        )
        moves = least * steps.norm(dim=1).median() > 1 and most < 2 * least
        return self._bins[:, None] * matrix if is_clear and moves else None

    def slips(self) -> list[Slip]:
        """Those that would make the frames at neighbouring positions more alike, the best first."""
        from scipy.spatial import KDTree

        count, places, spectra = len(self._positions), self._positions.numpy(), self._whitened(1)
        nearest = torch.from_numpy(KDTree(places).query(places, 5)[1][:, 1:])
        own = torch.arange(count, device="cpu")[:, None].expand_as(nearest)
        earlier, later = torch.stack([own, nearest]).flatten(1).sort(0).values.unique(dim=1)

        def likeness(first: int, second: int) -> Tensor:
            pairs = torch.stack([earlier - first, later - second])
            peaks = torch.cat(
                [each.amax((1, 2)) for each in self._correlations(spectra, pairs % count)]
            )
            is_pair = ((pairs >= 0) & (pairs < count)).all(0) & (pairs[0] != pairs[1])
            return torch.where(is_pair, peaks, math.nan).double()

        def from_on(frames: Tensor, terms: Tensor) -> Tensor:
            return frames.bincount(terms, count).flip(0).cumsum(0).flip(0)

        stated, found = likeness(0, 0), {}
        for by in _SLIPS:
            both, one = ((likeness(n, by) - stated).nan_to_num() for n in (by, 0))
            gains = from_on(earlier, both - one) + from_on(later, one)
            position = int(gains[2:].argmax()) + 2
            found[Slip(position - max(by, 0), by)] = float(gains[position])
        least = max(_CLEAR_SLIP * float(stated.std()), 0.5 * max(found.values()))
        # One dropped frame is by far the commonest, and is worth a solve on any evidence.
        worthy = (slip for slip, gain in found.items() if gain > least * (slip.by != 1))
        return sorted(worthy, key=lambda slip: -found[slip])
