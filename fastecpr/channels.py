"""Measurement channels p(y | z) for `Solver(channel=...)`: how a reading y comes of z = Ax."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from fastecpr._noise import _likelihoods

__all__ = ["Amplitude", "Channel", "Gaussian", "Poisson", "Quantised", "Rician"]


@runtime_checkable
class Channel(Protocol):
    """Acts on each reading alone. Tensors are in double precision, and in the units of y."""

    @property
    def phaseless(self) -> bool:
        """Whether y is a noisy |z|, with z complex. If not it is a noisy z, real or complex."""

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of each z given y, for a Gaussian prior with these moments.

        A variance is E|z - mean|^2, so for a complex z it is that of both parts together.
        """

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """Readings of z, on the CPU."""


def _require_level(name: str, value: float, may_be_zero: bool = True) -> None:
    if not 0 <= value < math.inf or (value == 0 and not may_be_zero):
        least = "not negative" if may_be_zero else "positive"
        raise ValueError(f"{name} must be finite and {least}, not {value!r}")


def _noise(like: Tensor, sd: float, generator: torch.Generator) -> Tensor:
    """Of SD `sd` in each part."""
    draws = torch.randn(like.shape, dtype=like.dtype, device="cpu", generator=generator)
    return draws * (sd * math.sqrt(1 + like.is_complex()))


@dataclass(frozen=True)
class Amplitude:
    """y = |z| + Gaussian noise, by the paper's Laplace approximation."""

    noise_std: float
    phaseless = True

    def __post_init__(self) -> None:
        _require_level("noise_std", self.noise_std)

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mode, and the trace of the inverse Hessian there."""
        modulus = mean.abs()
        share = variance / (variance + 2 * self.noise_std**2)
        spread = variance * (1 - share * (1 - y / (2 * modulus)))
        # The formula blows up as the mean nears 0; such readings take the others' average.
        sound = modulus > y / 2
        typical = torch.where(sound, spread, 0).sum() / sound.sum().clamp(min=1)
        return mean.sgn() * (modulus + share * (y - modulus)), torch.where(sound, spread, typical)

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """Negative readings are folded back."""
        return (z.abs() + _noise(z.real, self.noise_std, generator)).abs()


@dataclass(frozen=True)
class Rician:
    """y = |z + w|, where the real and the imaginary part of w have SD `noise_std`."""

    noise_std: float
    phaseless = True

    def __post_init__(self) -> None:
        _require_level("noise_std", self.noise_std)

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Exact: the phase of z + w has a von Mises posterior."""
        total = variance + 2 * self.noise_std**2
        concentration = 2 * y * mean.abs() / total
        share = variance / total
        reach = y * torch.special.i1e(concentration) / torch.special.i0e(concentration)
        spread = share**2 * (y**2 - reach**2) + variance * (1 - share)
        return mean + share * (reach * mean.sgn() - mean), spread

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """|z + w|."""
        return (z + _noise(z, self.noise_std, generator)).abs()


@dataclass(frozen=True)
class Poisson:
    """y = alpha sqrt(count), with count ~ Poisson(|z / alpha|^2)."""

    alpha: float
    phaseless = True

    def __post_init__(self) -> None:
        _require_level("alpha", self.alpha, may_be_zero=False)

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """By quadrature over |z|."""
        level = variance.new_tensor(self.alpha**2 / 4)
        found = _likelihoods.posterior("poisson", [y], mean.abs(), variance, level)
        return found.modulus * mean.sgn(), found.variance

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """Counts, as amplitudes."""
        return self.alpha * torch.poisson((z.abs() / self.alpha).square(), generator).sqrt()


@dataclass(frozen=True)
class Gaussian:
    """y = z + w, where w, or each part of it, has SD `noise_std`."""

    noise_std: float
    phaseless = False

    def __post_init__(self) -> None:
        _require_level("noise_std", self.noise_std)

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Exact."""
        share = variance / (variance + (1 + mean.is_complex()) * self.noise_std**2)
        return mean + share * (y - mean), (variance * (1 - share)).expand(mean.shape)

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """z + w."""
        return z + _noise(z, self.noise_std, generator)


def _truncated_normal(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a standard normal between two bounds, which may be far out."""
    # Mirrored into the lower tail, where log_ndtr keeps its precision.
    sign = torch.where(low + high > 0, -1, 1)
    low, high = torch.minimum(sign * low, sign * high), torch.maximum(sign * low, sign * high)
    upper = torch.special.log_ndtr(high)
    log_mass = upper + torch.log(-torch.expm1(torch.special.log_ndtr(low) - upper))
    below, above = (torch.exp(-(b**2) / 2 - log_mass) / math.sqrt(math.tau) for b in (low, high))
    mean = below - above
    edges = torch.where(below > 0, low * below, 0) - torch.where(above > 0, high * above, 0)
    return sign * mean, (1 + edges - mean**2).clamp(0, 1)


@dataclass(frozen=True)
class Quantised:
    """y is the one of `levels` nearest to z + w, for each part of a complex z. Two are one bit.

    `noise_std` is the SD of w, which includes any dither.
    """

    levels: Sequence[float]
    noise_std: float = 0.0
    phaseless = False

    def __post_init__(self) -> None:
        levels = tuple(map(float, self.levels))
        object.__setattr__(self, "levels", levels)
        rising = all(-math.inf < low < high < math.inf for low, high in itertools.pairwise(levels))
        if len(levels) < 2 or not rising:
            raise ValueError(f"levels must be two or more rising numbers, not {levels}")
        _require_level("noise_std", self.noise_std)

    def _bins(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The bins' edges, and each value's bin."""
        middles = ((low + high) / 2 for low, high in itertools.pairwise(self.levels))
        edges = values.new_tensor([-math.inf, *middles, math.inf])
        return edges, torch.bucketize(values.contiguous(), edges[1:-1])

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Exact: z + w is a truncated normal."""
        if mean.is_complex():
            real = self.posterior(y.real, mean.real, variance / 2)
            imaginary = self.posterior(y.imag, mean.imag, variance / 2)
            return torch.complex(real[0], imaginary[0]), real[1] + imaginary[1]
        edges, bins = self._bins(y)
        spread = (variance + self.noise_std**2).sqrt()
        shift, kept = _truncated_normal(*((edges[at] - mean) / spread for at in (bins, bins + 1)))
        gain = variance / spread
        return mean + gain * shift, variance - gain**2 * (1 - kept)

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """The nearest levels."""
        if z.is_complex():
            return torch.complex(self.sample(z.real, generator), self.sample(z.imag, generator))
        return z.new_tensor(self.levels)[self._bins(z + _noise(z, self.noise_std, generator))[1]]
