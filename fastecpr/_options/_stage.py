"""A run of EC iterations. docs/method.md has the equations that these options enter."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from fastecpr._options._groups import Group, Grouped, with_flat_names

# One value, or the first and last of a geometric ramp over a stage.
Ramp = float | tuple[float, float]

_NETWORKS = ("small", "medium", "large", "hologram", "search", "crystal")
_FINITE = "finite and not negative"


def ramp_ends(ramp: Ramp) -> tuple[float, float]:
    """The first and last value."""
    return (ramp, ramp) if isinstance(ramp, int | float) else ramp


@dataclass(frozen=True, kw_only=True)
class Restart(Group):
    """The noise laid over the image so far when a stage begins. Its SD is the sum of three parts.

    With all 0, the stage goes on where the last one stopped.

    Attributes:
        noise_to_contrast: a multiple of the image's SD. Flat name: `heat`.
        noise_to_residual: a multiple of its residual. Flat name: `residual_heat`.
        noise_to_peak: a multiple of its brightest pixel.
    """

    noise_to_contrast: float = 0.0
    noise_to_residual: float = 0.0
    noise_to_peak: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            self._require(name, 0 <= value < math.inf, _FINITE)


@dataclass(frozen=True, kw_only=True)
class Denoising(Group):
    """Which denoiser runs, and what it is told.

    Attributes:
        network: the size of the shipped network; it has no effect on a user's denoiser.
            "hologram" is a complex one that has learnt to remove the twin image. "search" has
            learnt to remove the stripes of OSF's stalls; only gray has it, others use "small".
            "crystal" is a complex one for cuts through crystals; real images use "small".
        sigma_scale: the denoiser is told this multiple of the tracked noise SD.
        bank_sd: a `Bank` uses its member for this SD, in 255ths of the brightest pixel,
            whatever the noise.
    """

    network: Literal["small", "medium", "large", "hologram", "search", "crystal"] = "medium"
    sigma_scale: Ramp = 1.0
    bank_sd: float | None = None

    def __post_init__(self) -> None:
        self._require("network", self.network in _NETWORKS, f"one of {_NETWORKS}")
        self._require("sigma_scale", min(ramp_ends(self.sigma_scale)) > 0, "positive")


@dataclass(frozen=True, kw_only=True)
class Variances(Group):
    """How the variances of the denoiser's input and output are found.

    Attributes:
        beta: the variance of A times the denoiser's output, as a share of v2. "monte-carlo"
            measures it, at one more call an iteration. A function gets the denoiser's arguments,
            and predicts the mean squared error of each frame's output (of A times it, for a
            `LinearSolver`).
        beta_above: pairs (SD, beta), which replace `beta` while the denoiser's noise is above SD,
            in 255ths of the brightest pixel.
        strong_reading_snr: readings stronger than this many noise SDs get a beta near
            1 / max_step, at which a wrong phase is pushed until it gives way. 0 turns that off.
            Flat name: `stir`.
        em_iterations: this many first iterations re-estimate v2 by EM, at 11 more calls each.
        sigma_rule: the denoiser's noise is its share of v2, or the "remainder" of v2 after the
            noise that shows where there is no signal.
    """

    beta: Ramp | Literal["monte-carlo"] | Callable[[Any, Any], Any]
    beta_above: tuple[tuple[float, float], ...] = ()
    strong_reading_snr: float = 0.0
    em_iterations: int = 0
    sigma_rule: Literal["share", "remainder"] = "share"

    def __post_init__(self) -> None:
        if isinstance(self.beta, str):
            known = self.beta == "monte-carlo"
            self._require("beta", known, 'a share, a function or "monte-carlo"')
        elif not callable(self.beta):
            self._require("beta", all(0 < b < 1 for b in ramp_ends(self.beta)), "in (0, 1)")
        object.__setattr__(self, "beta_above", tuple(map(tuple, self.beta_above)))
        shares = all(0 < beta < 1 for _, beta in self.beta_above)
        self._require("beta_above", shares, "pairs (SD, beta), with beta in (0, 1)")
        self._require("strong_reading_snr", 0 <= self.strong_reading_snr < math.inf, _FINITE)
        self._require_counts(0, "em_iterations")
        known = self.sigma_rule in ("share", "remainder")
        self._require("sigma_rule", known, '"share" or "remainder"')


@dataclass(frozen=True, kw_only=True)
class Damping(Group):
    """The damping of the two extrinsic messages.

    Attributes:
        mu1: towards the channel; 1 is none.
        mu2: towards the denoiser.
        kind: z2 is damped by injected noise (the paper's proposal) or by averaging. Flat name:
            `damping`.
        injection: the share of the prescribed noise SD that stochastic damping injects.
    """

    mu1: float
    mu2: Ramp
    kind: Literal["stochastic", "deterministic"] = "stochastic"
    injection: float = 1.0

    def __post_init__(self) -> None:
        for name in ("mu1", "mu2"):
            ends = ramp_ends(getattr(self, name))
            self._require(name, all(0 < mu <= 1 for mu in ends), "in (0, 1]")
        known = self.kind in ("stochastic", "deterministic")
        self._require("kind", known, '"stochastic" or "deterministic"')
        self._require("injection", 0 <= self.injection < math.inf, _FINITE)


@dataclass(frozen=True, kw_only=True)
class Limits(Group):
    """Bounds on the step towards the data.

    Attributes:
        max_step: how far z2 may overshoot the data: 2 is a reflection.
        max_error: the most that z1's error is believed to be, as a share of the RMS of y. It is
            not applied under shot noise, whose weak readings are precise.
        adaptive_step: shorten the step when the channel's corrections are larger than v1
            predicts. Flat name: `cautious`.
    """

    max_step: float = math.inf
    max_error: float = math.inf
    adaptive_step: bool = False

    def __post_init__(self) -> None:
        self._require("max_step", self.max_step > 1, "above 1")
        self._require("max_error", self.max_error > 0, "positive")


@with_flat_names(
    {
        "restart": Restart,
        "denoiser": Denoising,
        "variances": Variances,
        "messages": Damping,
        "limits": Limits,
    },
    {
        "restart.noise_to_contrast": "heat",
        "restart.noise_to_residual": "residual_heat",
        "variances.strong_reading_snr": "stir",
        "messages.kind": "damping",
        "limits.adaptive_step": "cautious",
    },
)
@dataclass(frozen=True, init=False)
class Stage(Grouped):
    """A run of EC iterations, each one denoiser call. Its groups are in `fastecpr.options`.

    Each field of a group can also be given, read and replaced by its flat name, as in
    `Stage(iterations=9, heat=1, beta=0.1, mu1=0.5, mu2=0.2)`. Unless the field says otherwise,
    that is its own name.

    Attributes:
        iterations: how many.
        averaged: the stage's image is the mean of this many last outputs.
        restart: the noise with which it begins.
        denoiser: which one runs, and what it is told.
        variances: how those of the denoiser's input and output are found.
        messages: their damping.
        limits: bounds on the step towards the data.
    """

    iterations: int
    restart: Restart
    denoiser: Denoising
    variances: Variances
    messages: Damping
    limits: Limits
    averaged: int = 1

    def __init__(
        self,
        *,
        iterations: int,
        averaged: int = 1,
        restart: Restart | None = None,
        denoiser: Denoising | None = None,
        variances: Variances | None = None,
        messages: Damping | None = None,
        limits: Limits | None = None,
        **flat: Any,
    ) -> None:
        vars(self).update(iterations=iterations, averaged=averaged)
        self._require_counts(1, "iterations", "averaged")
        groups = restart, denoiser, variances, messages, limits
        self._set_groups(dict(zip(self._groups, groups, strict=True)), flat)

    @property
    def restarts(self) -> bool:
        """Whether the stage starts afresh from the image so far."""
        return any(share > 0 for share in vars(self.restart).values())

    @property
    def fixed_beta(self) -> Ramp | None:
        """`beta`, unless that is estimated as the stage runs."""
        beta = self.variances.beta
        return None if isinstance(beta, str) or callable(beta) else beta

    def gentler(self, *, noise: float, iterations: float) -> Stage:
        """A copy with these shares of its restart noise and of its iterations, if it searches."""
        if not (share := self.restart.noise_to_contrast):
            return self
        restart = self.restart.replace(noise_to_contrast=noise * share)
        return self.replace(restart=restart, iterations=math.ceil(iterations * self.iterations))

    def shortened(self, iterations: int) -> Stage:
        """A copy that runs through the same ramps in so many iterations."""
        if iterations == self.iterations:
            return self
        averaged = math.ceil(self.averaged * iterations / self.iterations)
        return self.replace(iterations=iterations, averaged=averaged)

    def with_beta_times(self, factor: float) -> Stage:
        """A copy, in which a fixed beta is scaled."""
        if self.fixed_beta is None:
            return self
        first, last = ramp_ends(self.fixed_beta)
        return self.replace(beta=(first * factor, last * factor))

    @property
    def estimates_noise(self) -> bool:
        """Whether the denoiser's input is examined for its noise level."""
        rules = self.variances
        return bool(rules.em_iterations or rules.beta_above) or rules.sigma_rule == "remainder"
