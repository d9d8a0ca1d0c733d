"""The light that fell during each frame of a rocking curve, from its readings alone.

A crystal is finite, so each pixel's intensity is band-limited along the curve. A flux that jumps,
as when a filter goes in, or that flickers, puts power beyond that band in all pixels alike. A flux
that varies slowly does not, and cannot be told from the crystal.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from fastecpr._noise._estimation import from_counts

# The band, in cycles a frame, which holds for a crystal that is oversampled three times or more.
_BAND = 0.35
# So many of the brightest pixels are used.
_PIXELS = 512
# The flux is sought if the power beyond the band exceeds the noise's by this share, and counts if
# it varies by the second.
_LEAST_EXCESS, _LEAST_CHANGE = 0.5, 0.06
# A jump by a factor of e must remove this share of that excess, and the second of the noise.
_OF_EXCESS, _OF_NOISE = 0.004, 0.06
_STEPS = 30


def find_flux(y: Tensor) -> Tensor | None:
    """Return each frame's light over the usual, for counts (N, h, w) with the peak at frame 0."""
    if (noise := from_counts(y)) is None:
        return None
    rows = torch.fft.fftshift(y, 0).flatten(1)
    frames = (rows > 0).any(1).nonzero()[:, 0]
    rows = rows[frames]
    totals = rows.square().sum(0) * (rows >= 0).all(0)
    chosen = totals.topk(min(_PIXELS, int(totals.count_nonzero()))).indices
    counts = rows[:, chosen].double().square().numpy(force=True) / (4 * noise.variance)
    numbers = frames.numpy(force=True)
    # These sequences of Slepian's have no power within the band, whichever frames are missing.
    shares, sequences = np.linalg.eigh(np.sinc(2 * _BAND * np.subtract.outer(numbers, numbers)))
    if not (beyond := sequences[:, shares < 1e-6]).size or not counts.size:
        return None
    projector, weighted = beyond @ beyond.T, counts / counts.mean(0)
    chance = projector.diagonal() * weighted.sum(1)
    # This quadratic form in the frames' gains is the power beyond the band, less the noise's.
    form = projector * (weighted @ counts.T) - np.diag(chance)
    # A large crystal leaks a little beyond the band too, but less than a flux that counts would.
    flicker = _LEAST_CHANGE**2 * projector.diagonal() @ (weighted * counts).sum(1)
    if (before := form.sum()) < max(_LEAST_EXCESS * chance.sum(), flicker):
        return None
    values, vectors = np.linalg.eigh(form)
    form = (vectors * values.clip(0)) @ vectors.T
    cost = _OF_EXCESS * before + _OF_NOISE * chance.sum()
    differences, logs = np.diff(np.eye(len(numbers)), axis=0), np.zeros(len(numbers))
    light = counts.sum(1) / counts.sum()
    for step in range(_STEPS):
        # The total variation, by reweighted least squares, leaves the flux level where it can.
        jumps = np.hypot(differences @ logs, 0.5 ** (step / 3))
        ties = cost * differences.T @ (differences / jumps[:, None])
        hessian = form * np.exp(-np.add.outer(logs, logs))
        # The mean over the light is held, since any lower gain would seem to fit better.
        system = np.block([[hessian + ties, light[:, None]], [light, 0]])
        logs += np.linalg.solve(system, [*(hessian.sum(1) - ties @ logs), 0])[:-1].clip(-1, 1)
    if np.cov(logs, aweights=light, ddof=0) < _LEAST_CHANGE**2:
        return None
    flux = y.new_ones(len(y))
    flux[frames] = y.new_tensor(np.exp(logs - np.median(logs)))
    return flux.roll(-(len(y) // 2)).view(-1, 1, 1)
