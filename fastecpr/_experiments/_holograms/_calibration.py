"""What holograms show before any solve: their light, their shifts, any carrier, and their rings.

The rings in a hologram's power spectrum (Thon 1966) show its distance and its material.
For a weak object, the power is a smooth envelope times 1 + purity cos(2 chi - 2 angle). Here chi is
the propagator's phase, ln x lies mostly along exp(i angle), and the purity is 1 for one material.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import median_along, modulus
from fastecpr._physics._optics import Optics
from fastecpr._physics._spectrum import frequencies

# The light is a polynomial of this degree in the log, fitted to so many blocks a side.
_DEGREE = 4
_BLOCKS = 16
_SAMPLES_IN_BLOCK = 12
# Blocks further from the fit than each of these in turn, in the log of the amplitude, are object.
_TOLERANCES = (0.5, 0.25, 0.12, 0.08, 0.06, 0.06)
# The fit is believed if this share of the blocks lie this close to it, and few are far brighter.
_BARE_SHARE, _BARE = 0.5, 0.02
_MOST_BRIGHTER = 0.06
# The squared correlation of unrelated holograms stays below this, over their number of pixels.
_BY_CHANCE = 40
# Patches of at most this side are examined at these places down and across. They are not
# symmetric, since a fibre's fringes are.
_SIDE, _PLACES = 64, (0.1, 0.45, 0.95)
_LEAST_CYCLES = 4
# In so many of the nine, the same fringes have this share of the variance, and this RMS contrast.
_PATCHES, _SHARE, _CONTRAST = 7, 0.5, 0.1


class Light(NamedTuple):
    """The amplitude that falls on the object."""

    # (planes, H, W), near 1; None if it is taken to be even.
    shape: Tensor | None
    # Of each plane, once that is divided out.
    levels: Tensor


def _powers(count: int) -> Tensor:
    places = (torch.arange(count, dtype=torch.float32, device="cpu") + 0.5) * (2 / count) - 1
    return places[:, None] ** torch.arange(_DEGREE + 1, device="cpu")


@functools.cache
def _terms() -> tuple[Tensor, Tensor]:
    """Which products of powers are used, and their values in each block."""
    orders = torch.arange(_DEGREE + 1, device="cpu")
    used = orders[:, None] + orders <= _DEGREE
    powers = _powers(_BLOCKS).double()
    return used, torch.einsum("ri,cj->rcij", powers, powers)[:, :, used].flatten(0, 1)


def _block_medians(y: Tensor) -> Tensor:
    """(planes, blocks), on the CPU; NaN where nothing was measured."""
    count = _BLOCKS * _SAMPLES_IN_BLOCK
    rows, columns = (torch.arange(count, device=y.device) * side // count for side in y.shape[-2:])
    some = y[:, rows][:, :, columns].view(len(y), _BLOCKS, -1, _BLOCKS, _SAMPLES_IN_BLOCK)
    blocks = some.transpose(2, 3).flatten(3).flatten(1, 2)
    return median_along(torch.where(blocks > 0, blocks, math.nan), -1).cpu()


def find_light(y: Tensor, is_flat: bool) -> Light:
    """From holograms (planes, H, W) in which much of the field is bare; else it counts as even."""
    medians = _block_medians(y)
    known = medians.isfinite()
    logs = medians.log().nan_to_num().double()
    used, terms = _terms()
    terms = terms[:, :1] if is_flat else terms
    ridge = 1e-3 * torch.eye(terms.shape[1], dtype=terms.dtype, device="cpu")
    ridge[0, 0] = 1e-9
    weights = known.double()
    for tolerance in _TOLERANCES:
        weighted = terms.T * weights[:, None]
        fit = torch.linalg.solve(weighted @ terms + ridge, weighted @ logs[..., None])[..., 0]
        errors = logs - fit @ terms.T
        # An object darkens its blocks, so the bright ones are the last to go.
        reach = torch.where(errors > 0, 2 * tolerance, tolerance)
        weights = (1 - (errors / reach).square()).clamp(min=0).square() * known
    bare = ((errors.abs() < _BARE) & known).sum() > _BARE_SHARE * known.sum()
    if not bare or ((errors > 3 * _BARE) & known).sum() > _MOST_BRIGHTER * known.sum():
        return Light(None, medians.nanquantile(0.95, 1).nan_to_num(1).to(y))
    middle = (fit @ terms.T).mean(1)
    if is_flat:
        return Light(None, middle.exp().to(y))
    fit[:, 0] -= middle
    coefficients = fit.new_zeros(len(y), *used.shape)
    coefficients[:, used] = fit
    rows, columns = (_powers(side).to(y) for side in y.shape[-2:])
    return Light((rows @ coefficients.to(y) @ columns.T).exp_(), middle.exp().to(y))


def bare_ground(y: Tensor, is_clear: bool) -> Tensor:
    """Return even light's amplitude (frames, 1, 1, 1), by steps that have a gradient.

    That is the RMS of the brighter blocks, or of all if the sample `is_clear`.
    """
    side = y.shape[-2:] if is_clear else [-(-side // 4) for side in y.shape[-2:]]
    light, count = (
        functional.avg_pool2d(each.mean(1), list(side), ceil_mode=True).flatten(1)
        for each in (y.clamp(min=0).square(), (y >= 0).to(y))
    )
    blocks = light / count.clamp(min=1e-6)
    return blocks.topk(-(-blocks.shape[1] // 4)).values.mean(1).sqrt().view(-1, 1, 1, 1)


def contrasts(y: Tensor) -> Tensor:
    """Each plane's intensity over its mean, less 1; 0 where nothing was measured."""
    measured = y >= 0
    intensity = y.clamp(min=0).square_()
    mean = intensity.sum((-2, -1), keepdim=True) / measured.sum((-2, -1), keepdim=True)
    return intensity.div_(mean).sub_(1).mul_(measured).nan_to_num_(0)


def tapered_spectra(y: Tensor) -> Tensor:
    """Those of the contrasts, faded towards the detector's edges."""
    down, across = (
        ((torch.arange(side, device=y.device) + 0.5) / side - 0.5)
        .abs()
        .mul(-10)
        .add(5)
        .clamp(max=1)
        for side in y.shape[-2:]
    )
    spectra: Tensor = torch.fft.fft2(contrasts(y) * (down[:, None] * across).to(y))
    return spectra


def find_shifts(y: Tensor, transfers: Tensor) -> Tensor:
    """How far each plane lies from the first, (planes, 2) in pixels.

    The fringes differ from plane to plane, so each is first brought to focus, by the conjugate of
    its transfer function.
    """
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from skimage.registration import phase_cross_correlation

    focused = tapered_spectra(y).cpu() * transfers.conj()
    # Half-way to white: fine detail places the peak, and coarse detail makes it stand out.
    first, *others = (focused * (modulus(focused) + 1e-24).rsqrt_()).numpy()
    options = {"space": "fourier", "normalization": None, "upsample_factor": 20}
    peaks = [
        phase_cross_correlation(other, first, **options)[:2]
        if other.any() and first.any()
        else (np.zeros(2), 1)
        for other in others
    ]
    # A clear sample in focus shows only noise, whose best match is no shift.
    found = [(by * ((1 - error**2) * first.size > _BY_CHANCE)).tolist() for by, error in peaks]
    shifts = torch.tensor([[0.0, 0.0], *found], dtype=torch.float64, device="cpu")
    # Holograms with nothing in common correlate anywhere.
    return shifts * (shifts.abs().amax(1, keepdim=True) < min(y.shape[-2:]) / 4)


def carrier_period(y: Tensor) -> float | None:
    """Return the period, in pixels, of any straight fringes that cover a hologram (H, W).

    Those are an off-axis hologram's, which this model would silently get wrong.
    """
    side = min(_SIDE, min(y.shape) // 2)
    if side < 4 * _LEAST_CYCLES:
        return None
    tops, lefts = ([round(place * (full - side)) for place in _PLACES] for full in y.shape)
    patches = torch.stack([y[i : i + side, j : j + side] for i in tops for j in lefts]).cpu()
    window = torch.hann_window(side, dtype=y.dtype, device="cpu") * (8 / 3) ** 0.5
    spectra = torch.fft.fft2(contrasts(patches) * window * window[:, None])
    power = torch.view_as_real(spectra).square().sum(-1).flatten(1) / side**4
    shares = power / (power.sum(1, keepdim=True) + 1e-30)
    places = torch.cartesian_prod(*[frequencies(side, power)] * 2)
    cycles = places.norm(dim=1)
    peak = places[(shares.sum(0) * (cycles >= _LEAST_CYCLES)).argmax()]
    apart = torch.minimum((places - peak).norm(dim=1), (places + peak).norm(dim=1))
    near = apart < max(float(peak.norm()) / 3, 2)
    covered = (shares[:, near].sum(1) > _SHARE) & (power[:, near].sum(1) > _CONTRAST**2)
    return side / float(peak.norm()) if covered.sum() >= _PATCHES else None


Numbers = NDArray[np.float64]

# The material is read from this many rings, and shrunk towards none where they are too few to tell.
_INNER_RINGS, _BINS_A_RING, _RIDGE = 4, 16, 0.02
_MOST_PURITY = 0.98
# The variance of the log of a bin's power that no number of readings removes.
_ROUGHNESS = 0.1
_ENVELOPE_DEGREE = 6
# A score that noise and an object's own spectrum seldom reach.
STANDS_OUT = 4.0
_RATIO = 1.005


class Rings:
    """Of one hologram (H, W). A reach is 1 / Fresnel number, and so in proportion to a distance."""

    def __init__(self, y: Tensor, optics: Optics, factor: int = 1, is_inner: bool = False) -> None:
        """The pixels of `y` are `factor` times as wide as those of `optics` and of the reaches.

        With `is_inner`, only the few frequencies that `leaning` needs are kept.
        """
        self._reach = 1 / optics.fresnel_numbers[0]
        spectrum, along = tapered_spectra(y[None])[0], []
        for axis, aspect in enumerate(optics.aspect):
            squares = (np.fft.fftfreq(y.shape[axis]) / aspect / factor) ** 2
            if is_inner:
                kept = np.flatnonzero(squares * self._reach <= _INNER_RINGS)
                spectrum = spectrum.index_select(axis, torch.from_numpy(kept).to(y.device))
                squares = squares[kept]
            along.append(squares)
        self._power = torch.view_as_real(spectrum).square().sum(-1).numpy(force=True).ravel()
        squares = np.add.outer(*along).ravel()
        # A frequency lies on the ring whose number is this times the reach.
        self._paths = 2 * squares / (1 + np.sqrt((1 - optics.tilt**2 * squares).clip(0)))
        self._side, self._factor = max(y.shape), factor

    def _profile(self, places: Numbers, count: int) -> tuple[Numbers, Numbers, Numbers]:
        """The path, the log of the power and its weight, in bins of `places` between 0 and 1."""
        bins = np.minimum(places * count, count).astype(int)
        counts, powers, paths = (
            np.bincount(bins, each, count + 1)[1:-1] for each in (None, self._power, self._paths)
        )
        counts, powers, paths = (each[counts > 0] for each in (counts, powers, paths))
        logs = np.log(powers / counts + 1e-30) + 1 / counts
        return paths / counts, logs, 1 / (2 / counts + _ROUGHNESS)

    def leaning(self) -> complex:
        """purity exp(2i angle), from the innermost rings at the stated distance."""
        last = min(_INNER_RINGS / self._reach, 0.25 / self._factor**2)
        paths, logs, weights = self._profile(self._paths / last, _INNER_RINGS * _BINS_A_RING)
        rings = paths * self._reach
        waves = np.cos(2 * np.pi * rings), np.sin(2 * np.pi * rings)
        terms = np.stack([*waves, *(np.log(rings) ** n for n in range(3))], 1)
        weights /= 1 + rings
        weighted = terms.T * weights / max(weights.sum(), 1e-9)
        fit = np.linalg.solve(
            weighted @ terms + np.diag([_RIDGE] * 2 + [1e-9] * 3), weighted @ logs
        )
        # The first harmonic of ln(1 + purity cos) is 2 r cos, where purity = 2 r / (1 + r^2).
        r = complex(*fit[:2]) / 2
        r /= max(abs(r), 1)
        return _MOST_PURITY * 2 * r / (1 + abs(r) ** 2)

    def _scores(self, reaches: Numbers) -> Numbers:
        """How many standard errors the rings of each reach stand out by."""
        paths, logs, weights = self._profile(
            2 * self._factor * np.sqrt(self._paths), 2 * self._side
        )
        if not len(paths):
            return np.zeros(len(reaches))
        envelope = np.polynomial.legendre.legvander(
            np.interp(np.log(paths), np.log(paths[[0, -1]]), (-1, 1)), _ENVELOPE_DEGREE
        )
        roots = np.sqrt(weights)
        logs -= envelope @ np.linalg.lstsq(envelope * roots[:, None], logs * roots, rcond=None)[0]
        rings = np.outer(reaches, paths).astype(np.float32)
        # The first ring is the object's own spectrum as much as the propagator's, and rings that
        # are closer than the frequencies' spacing are aliases.
        used = -np.expm1(-2 * rings**2) * (
            np.outer(reaches, np.sqrt(paths)) < self._factor * self._side / 4
        )
        used = used * weights
        sums = []
        for wave in (np.cos(2 * np.pi * rings), np.sin(2 * np.pi * rings)):
            mean = (wave * used).sum(1, keepdims=True) / (used.sum(1, keepdims=True) + 1e-30)
            sums.append(((wave - mean) * used) @ logs)
        return np.asarray(np.hypot(*sums) / np.sqrt(used**2 @ (1 / weights) + 1e-30))

    def peaks(self, low: float, high: float) -> list[tuple[float, float]]:
        """Reaches between these whose rings stand out more than their neighbours', the best first.

        Each comes with its score.
        """
        # Imported here to keep it out of the start-up time of solves that do not need it.
        from scipy.ndimage import maximum_filter1d

        reaches = np.geomspace(low, high, math.ceil(math.log(high / low, _RATIO)) + 1)
        scores = self._scores(reaches)
        places = np.flatnonzero(scores == maximum_filter1d(scores, 41))
        places = places[np.argsort(-scores[places])]
        return list(zip(reaches[places].tolist(), scores[places].tolist(), strict=True))
