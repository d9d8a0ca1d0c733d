"""Whether a residual shows any flaw of the bench, from sums that are recorded with the verdict.

These are score tests of the detector's parameters, at their values for an ideal detector. Most
frames pass them all, and are spared the refit's regression on the host.
"""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from fastecpr._course._fit import Fit
from fastecpr._data._parameters import LEAST_BLUR, false_light, least_gain
from fastecpr._physics._model import Transform
from fastecpr.kernels._formulas import Pair, Term, Total, formula, where
from fastecpr.kernels.layout import CONTROL_COUNT, TINY

# The terms of the regression, in the order of the rows of its Gram matrix.
_GAIN, _LEVEL, *_BLURS, _RESIDUAL = _TERMS = range(5)
_PAIRS = list(itertools.combinations_with_replacement(_TERMS, 2))
# A misfit is small below this share of the readings' RMS.
_SMALL_MISFIT = 0.2


@formula
def _turned_errors(z: Pair, y: Term) -> tuple[Term, Pair, Total]:
    """Return |z|, the field whose adjoint is the imaginary part's gradient, and the misfit."""
    amplitude = z.power().sqrt()
    error = where(y < 0, 0, y - amplitude)
    return amplitude, z.times_i() * (error / (amplitude + TINY)), Total(error * error)


@formula
def _gram(y: Term, variance: Term, here: Term, *beside: Term) -> tuple[Total, ...]:
    light, (up, down, left, right) = here * here, (each * each for each in beside)
    terms = light, 1 + 0 * y, (up + down) / 2 - light, (left + right) / 2 - light, y * y - light
    weight = where(y < 0, 0, 1 / (light + variance + TINY))
    return tuple(Total(terms[first] * terms[second] * weight) for first, second in _PAIRS)


@formula
def _tilts(gradient: Term, image: Term, *lines: Term) -> tuple[Total, ...]:
    """A pattern that is off centre is that of a tilted image, whose imaginary part is x * line."""
    sums = (
        Total(each * image * line) for line in lines for each in (gradient, image, image * line)
    )
    return Total(gradient * gradient), Total(image * image), *sums


def inspected(
    transform: Transform, image: Tensor, y: Tensor, variance: Tensor, lines: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the amplitudes of real images, and a row of sums for each.

    `y` is (frames, patterns, h, w), and `lines` holds each pixel's row and column.
    """
    kernels, width = transform.kernels, y.shape[-1]
    # The margins let each reading's four neighbours be views of one buffer.
    padded = y.new_zeros(y.numel() + 2 * width)
    here, *beside = (
        padded[width + by :][: y.numel()].view(y.shape) for by in (0, -width, width, -1, 1)
    )
    _, turned, misfit = _turned_errors(
        kernels, transform.forward(image).view(y.shape), y, out=[here]
    )
    gram = _gram(kernels, y, variance.view(-1, 1, 1, 1), here, *beside)
    transform.adjoint(
        turned.flatten(1), y.new_zeros(CONTROL_COUNT), pull := torch.empty_like(image)
    )
    parts = (
        torch.stack(x, 2).flatten(1)
        for x in ((misfit, *gram), _tilts(kernels, pull, image, *lines))
    )
    return here, torch.cat(list(parts), 1)


def is_like_noise(misfit: float, gradient: float, fit: Fit) -> bool:
    """Return whether a misfit is small, and draws the imaginary part only as chance does.

    Both arguments are sums of squares: of the errors, and of the imaginary part's gradient.
    """
    count = fit.frame.y.numel()
    chance = misfit * fit.image.numel() / (2 * count)
    return misfit < (_SMALL_MISFIT * fit.rms) ** 2 * count and 0.5 < gradient / chance < 1.3


def shows_no_flaw(fit: Fit) -> bool:
    """Return whether each parameter would gain under half of what its refit asks for."""
    if fit.signs is None or not (fit.converged and fit.residual):
        return False
    channels, patterns = fit.frame.y.shape[:2]
    sums, tilts = np.split(
        fit.signs.numpy(force=True).astype(float), [channels * patterns * (1 + len(_PAIRS))]
    )
    sums = sums.reshape(channels, patterns, -1).sum(0)
    gradient, energy, *moments = tilts.reshape(channels, -1).sum(0).tolist()
    misfit, least = sums[:, 0].sum(), least_gain(fit.frame.y.numel()) / 2
    for slope, first, second in (moments[:3], moments[3:]):
        if not 2 * slope**2 < least * misfit * (second - first**2 / energy):
            return False

    grams, (rows, columns) = (
        np.empty((patterns, len(_TERMS), len(_TERMS))),
        zip(*_PAIRS, strict=True),
    )
    grams[:, rows, columns] = grams[:, columns, rows] = sums[:, 1:]
    gram = grams.sum(0)
    total = gram[_RESIDUAL, _RESIDUAL]
    # Eliminating the terms in turn leaves what each explains beyond those before it.
    gains, steps = [], []
    for term in _TERMS[:-1]:
        steps.append(gram[term, _RESIDUAL] / (gram[term, term] + TINY))
        gains.append(steps[-1] * gram[term, _RESIDUAL] / total)
        gram = gram - np.outer(gram[term], gram[term]) / (gram[term, term] + TINY)
    fluxes = (grams[:, _GAIN, _RESIDUAL] ** 2 / (grams[:, _GAIN, _GAIN] + TINY)).sum() / total
    is_dark = steps[_LEVEL] < false_light(fit.frame, fit.image, fit.noise) / 2
    return bool(
        fluxes - gains[_GAIN] < least
        and (gains[_LEVEL] < least or is_dark)
        and sum(gains[term] for term in _BLURS) < LEAST_BLUR / 2
        and is_like_noise(misfit, gradient, fit)
    )
