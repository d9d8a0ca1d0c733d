"""The slow phase of a focal series: changes over many Fresnel zones, which may be many radians.

Those show only as a faint contrast that grows with the distance. An iteration on the field hardly
moves them, and its prior removes them. So they are fitted here, to the logarithm of the field, in
which they do not wrap. All is in the basis of cosines, so no light crosses the frame's edge.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from fastecpr._physics._optics import Optics

Values = NDArray[Any]

# Each descent takes at most so many steps, and ends once one gains less than this in chi squared.
_DESCENTS, _STEPS, _LEAST_GAIN = 4, 30, 10
# The first descent expects this SD of the log modulus, and the start this of the phase.
_ABSORPTION, _PHASE = 0.1, 100
# The phase counts as slow where the furthest plane's propagator turns by less than this.
SLOW_TURN = 0.5
# The prior is shown the phase only beyond about this turn, since it would flatten what lies below.
_CARRIED_TURN = 4
# A slow phase is believed while its RMS error is below this share of its own RMS, but never above
# the greater of these two errors in radians, and always below the lesser.
_ERROR_SHARE, _ERRORS = 0.3, (0.05, 0.25)
# An octave of it is kept if its power is over this many times its error's.
_SIGNIFICANT = 2
# The descents expect the phase to depart from the start with white slopes of this power.
_DEPARTURE = 0.05


def _cosines(values: Values) -> Values:
    return np.asarray(scipy.fft.dctn(values, axes=(-2, -1), norm="ortho"))


def _pixels(cosines: Values) -> Values:
    return np.asarray(scipy.fft.idctn(cosines, axes=(-2, -1), norm="ortho"))


def resampled(planes: Values, shape: Sequence[int]) -> Values:
    """Return planes (count, H, W) in other pixels, with the same slow changes and edges."""
    scale = (math.prod(shape) / planes[0].size) ** 0.5
    return np.asarray(
        scale * scipy.fft.idctn(_cosines(planes), s=shape, axes=(-2, -1), norm="ortho")
    )


class LogField(NamedTuple):
    """The cosines of the log modulus and of the phase, and the variances of their errors."""

    cosines: Values
    variances: Values
    # The RMS of what it leaves of the amplitudes.
    residual: float = math.nan

    def in_pixels(self) -> Values:
        """Return the log modulus and the phase, (2, H, W)."""
        return _pixels(self.cosines)


class Series:
    """Amplitudes (planes, H, W) of about 1, which are negative where they are missing."""

    def __init__(self, y: Values, optics: Optics, noise_sd: float, shifts: Values | None) -> None:
        """`shifts` (planes, 2) are a first guess of how far each plane is off, unless none is."""
        self._given, self._registers, self.noise_sd = y, shifts is not None, max(noise_sd, 1e-4)
        self._reaches = 1 / np.array(optics.fresnel_numbers)
        sides = zip(y.shape[1:], optics.aspect, strict=True)
        squares = np.add.outer(*((np.arange(n) / (2 * n * aspect)) ** 2 for n, aspect in sides))
        cosine = np.sqrt((1 - optics.tilt**2 * squares).clip(0))
        self._turns = 2 * np.pi * squares / (1 + cosine) * self._reaches[:, None, None]
        self._transfers = (np.exp(-1j * self._turns) * (cosine > 0)).astype(np.complex64)
        self._is_slow = abs(self._turns).max(0) < SLOW_TURN
        self._squares, self._by_period = squares, np.argsort(-squares.ravel())[:-1]
        self._octaves = np.log2(1 + 2 * min(y.shape[1:]) * squares**0.5).astype(int)
        self._noise = self.noise_sd**2
        # These are the variances of the field's cosines, if its slopes are white.
        self._white_slopes = 1 / (squares + squares[1, 1])
        absorption = np.full_like(squares, _ABSORPTION**2 * squares.size)
        self._vague = np.stack([absorption, _PHASE**2 * self._white_slopes])
        self._move(np.zeros((len(y), 2)) if shifts is None else shifts)

    def _move(self, shifts: Values) -> None:
        self.shifts, is_read = shifts, self._given >= 0
        y = np.where(is_read, self._given, 1).astype(np.float32)
        for plane in np.flatnonzero(abs(shifts).max(1) > 0.01):
            y[plane] = scipy.ndimage.shift(y[plane], -shifts[plane], order=5, mode="nearest")
            is_read[plane] = scipy.ndimage.shift(is_read[plane], -shifts[plane].round(), order=0)
        self._y, self._is_read = y, is_read

    def _by_octaves(self, values: Values) -> Values:
        """Return, for each cosine, the mean of the values in its octave."""
        octaves = self._octaves.ravel()
        return np.asarray(
            (np.bincount(octaves, values.ravel()) / np.bincount(octaves))[self._octaves]
        )

    def _below(self, cosines: Values, turn: float) -> Values:
        return np.asarray(cosines * np.exp(-np.square(self._turns).max(0) / turn**2))

    def slow_part(self, field: LogField) -> Values:
        """Return the part of its phase that is kept from the prior, in pixels."""
        return _pixels(self._below(field.cosines[1], _CARRIED_TURN))

    def _hessian(self, responses: Values, priors: Values) -> tuple[Values, Values, Values]:
        """Return its entries for each cosine: the modulus's, the phase's, and the one between."""
        modulus, phase = np.square(responses).sum(1) / self._noise + 1 / priors
        return modulus, phase, (responses[0] * responses[1]).sum(0) / self._noise

    def _weak_responses(self) -> Values:
        return np.stack([np.cos(self._turns), np.sin(self._turns)])

    def _variances(self, priors: Values) -> Values:
        modulus, phase, between = self._hessian(self._weak_responses(), priors)
        return np.asarray(np.stack([phase, modulus]) / (modulus * phase - between**2))

    def _weak_field(self, contrast: Values, priors: Values) -> LogField:
        first, second = ((responses := self._weak_responses()) * contrast).sum(1) / self._noise
        modulus, phase, between = self._hessian(responses, priors)
        solved = np.stack([phase * first - between * second, modulus * second - between * first])
        return LogField(solved / (modulus * phase - between**2), self._variances(priors))

    def linear(self) -> LogField:
        """Return the field as if it were weak. For near planes, by transport of intensity."""
        return self._weak_field(_cosines(self._y**2 - 1) / 2, self._vague)

    def _significant(self, field: LogField) -> Values:
        """Return its slow phase, as far as each octave of that stands above its error."""
        power = self._by_octaves(field.cosines[1] ** 2 / field.variances[1])
        shares = 1 - _SIGNIFICANT / power.clip(_SIGNIFICANT)
        return self._below(field.cosines[1] * shares, SLOW_TURN)

    def _errors(self, cosines: Values) -> tuple[Values, Callable[[Values], Values]]:
        """Return the cosines of the amplitudes' errors, and the adjoint of their derivative."""
        size, phase = _pixels(cosines.astype(np.float32))
        field = np.exp(size.clip(max=3)) * (np.cos(phase) + 1j * np.sin(phase))
        z = _pixels(_cosines(field) * self._transfers)
        amplitude = abs(z) + 1e-12

        def adjoint(errors: Values) -> Values:
            fields = z * (_pixels(errors) * self._is_read / amplitude)
            back = _pixels((_cosines(fields) * self._transfers.conj()).sum(0)) * field.conj()
            return _cosines(np.stack([back.real, back.imag]))

        return _cosines((amplitude - self._y) * self._is_read), adjoint

    def _free_shifts(self) -> Values:
        """Return a basis (count, planes, 2) of the shifts that are fitted.

        A shift of all planes is the sample's own. One that grows with the distance is much like a
        ramp of its phase, and would mislead a descent that is still far off.
        """
        fixed = [self._reaches**0, self._reaches]
        free = scipy.linalg.null_space(fixed)[:, : len(self._y) * self._registers]
        return np.asarray(np.einsum("pn,ab->napb", free, np.eye(2)).reshape(-1, len(free), 2))

    def _descend(
        self, cosines: Values, start: Values, priors: Values, is_over: Callable[[], bool]
    ) -> Values:
        """Return the cosines after some steps of L-BFGS, and move the planes by what is left."""
        weights, free = np.float32(1 / self.noise_sd), self._free_shifts()
        slopes = (
            np.stack([np.gradient(self._y, axis=axis) for axis in (1, 2)], 1)
            * self._is_read[:, None]
        )
        slopes = _cosines(slopes) * weights
        changes = np.einsum("npa,pahw->nphw", free.astype(np.float32), slopes)
        inverse = np.linalg.pinv(np.einsum("nphw,mphw->nm", changes, changes))

        # The steps are scaled by the Hessian. A strong phase fills in the zeros of a weak one's
        # response, and its slope moves the fringes sideways, which shows the slowest changes best.
        share = np.minimum(self._turns**2, 0.5)
        modulus, phase, _ = self._hessian(np.sqrt([1 - share, share]), priors)
        fringes = (np.square(slopes).mean((1, 2, 3)) - 0.5).clip(0)
        phase += fringes @ self._reaches**2 * self._squares
        # The modulus and the phase are nearly interchangeable in planes on one side of the sample.
        mixed = self._hessian(self._weak_responses(), priors)[2] * (share.max(0) < 0.5) / modulus
        units = np.stack([modulus, np.maximum(phase - mixed**2 * modulus, phase / 100)]) ** -0.5

        def moved(steps: Values) -> Values:
            first, second = units * steps.reshape(units.shape)
            return np.asarray(cosines + np.stack([first - mixed * second, second]))

        def shifts_in(errors: Values) -> Values:
            return np.asarray(inverse @ np.einsum("nphw,phw->n", changes, errors * weights))

        def cost(steps: Values) -> tuple[float, Values]:
            errors, adjoint = self._errors(now := moved(steps))
            errors = errors * weights - np.einsum("n,nphw->phw", shifts_in(errors), changes)
            first, second = adjoint(errors * weights) + (now - start) / priors
            # The constant keeps the optimiser's relative tolerance from shrinking with the misfit.
            total = (
                np.square(errors).sum(dtype=float)
                + np.sum((now - start) ** 2 / priors)
                + errors.size
            )
            return total / 2, (units * np.stack([first, second - mixed * first])).ravel()

        def watch(_: Values) -> None:
            if is_over():
                raise StopIteration

        options = {"maxiter": _STEPS, "ftol": _LEAST_GAIN / self._y.size}
        found = scipy.optimize.minimize(
            cost, np.zeros(units.size), method="L-BFGS-B", jac=True, callback=watch, options=options
        )
        cosines = moved(found.x)
        self._move(self.shifts + np.einsum("n,npa->pa", shifts_in(self._errors(cosines)[0]), free))
        return cosines

    def fitted(self, is_over: Callable[[], bool]) -> LogField:
        """Return the field that fits, from the slow part of the linear one."""
        cosines = start = np.stack([0 * self._squares, self._significant(self.linear())])
        priors = np.stack([self._vague[0], _DEPARTURE * self._white_slopes])
        for number in range(_DESCENTS):
            if number:
                # The log modulus is expected to have what stands above its error.
                variances = self._variances(self._vague)[0]
                priors[0] = variances * np.maximum(
                    self._by_octaves(cosines[0] ** 2 / variances) - 1, 0.01
                )
            cosines = self._descend(cosines, start, priors, is_over)
            # Fringes that do not yet fit can pull the slow phase away from its own faint contrast.
            left = self._weak_field(
                -self._errors(cosines)[0], np.stack([priors[0], self._vague[1]])
            )
            cosines[1] += self._significant(left)
            slow = self._below(cosines[1], SLOW_TURN)
            cosines[1] += self._significant(left._replace(cosines=cosines)) - slow
        residual = float(np.square(self._errors(cosines)[0]).sum() / self._is_read.sum()) ** 0.5
        return LogField(cosines, self._variances(priors), residual)

    def _slow_sums(self, powers: Values) -> Values:
        """Return the mean square that the slow cosines add up to, as the periods grow."""
        return np.cumsum((powers * self._is_slow / powers.size).ravel()[self._by_period])

    def differs(self, field: LogField, phase: Values) -> bool:
        """Return whether the field's slow phase is further from another than its own error.

        Light that crosses the frame's edge adds a phase without curvature, which does not count.
        """
        edges = (np.minimum(np.arange(n), np.arange(n)[::-1]) / n for n in phase.shape)
        window = np.outer(*(np.sin(2 * np.pi * edge.clip(max=1 / 4)) ** 2 for edge in edges))
        curvature = _pixels((field.cosines[1] - _cosines(phase)) * self._is_slow * self._squares)
        inner = _cosines(window * curvature) / np.maximum(self._squares, 1e-12)
        # With over two planes, what they leave of each other shows how steady the light was.
        left = _cosines(self._y**2 - 1) / 2 - (self._weak_responses() * field.cosines[:, None]).sum(
            0
        )
        powers = np.square(left).sum(0) / (max(len(left) - 2, 1) * self._noise)
        noise = np.maximum(self._by_octaves(powers), powers[self._is_slow].mean()).clip(1)
        excess = inner**2 - _SIGNIFICANT**2 * noise * field.variances[1]
        return bool(self._slow_sums(excess)[-1] > _ERRORS[0] ** 2)

    def reach(self, field: LogField, phase: Values | None = None) -> float:
        """Return the longest period, in pixels, up to which its phase, or another, is believed."""
        powers = field.variances[1]
        if phase is not None:
            powers = np.maximum(powers, (field.cosines[1] - _cosines(phase)) ** 2)
        size = self._slow_sums(self._significant(field) ** 2)[-1] ** 0.5
        beyond = self._by_period[
            self._slow_sums(powers) > np.clip(_ERROR_SHARE * size, *_ERRORS) ** 2
        ]
        return float(self._squares.flat[beyond[0]] ** -0.5) if len(beyond) else math.inf
