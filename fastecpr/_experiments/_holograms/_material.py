"""What is known of a sample's material, as a limit on the field that leaves it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import torch
from torch import Tensor

Sample = Literal["any", "absorbing", "phase"]

_DARKEST = 1e-3


@dataclass(frozen=True)
class Material:
    """`delta_beta` is of the index 1 - delta + i beta, so the phase is delta_beta ln|x|."""

    sample: Sample = "any"
    delta_beta: float | None = None

    def __post_init__(self) -> None:
        if self.sample not in ("any", "absorbing", "phase"):
            raise ValueError(f'sample must be "any", "absorbing" or "phase", not {self.sample!r}')
        if self.delta_beta is None:
            return
        if not isinstance(self.delta_beta, Real) or not math.isfinite(self.delta_beta):
            raise ValueError(f"delta_beta must be a finite number, not {self.delta_beta!r}")
        if self.sample == "phase":
            raise ValueError('a pure phase object has no beta; give delta_beta or sample="phase"')

    @property
    def direction(self) -> complex | None:
        """The unit number of which ln x is a real multiple, if there is one."""
        if self.delta_beta is None:
            return 1j if self.sample == "phase" else None
        return complex(1, self.delta_beta) / math.hypot(1, self.delta_beta)

    def field(self, depth: Tensor, levels: Tensor) -> Tensor:
        """The planes of levels * exp(direction * depth), for depths (frames, 1, H, W)."""
        direction = self.direction
        assert direction is not None
        size = (direction.real * depth).exp_().mul_(levels)
        angle = direction.imag * depth
        return torch.cat([angle.cos().mul_(size), angle.sin().mul_(size)], 1)

    def impose(self, image: Tensor, levels: Tensor, depth: Tensor) -> None:
        """Move planes (frames, 2, H, W) to the nearest such field, under light of `levels`.

        It needs a `direction`. One material's `depth` is updated too. It remembers how often the
        phase has wrapped, which the modulus alone shows too faintly.
        """
        real, imag = image.split(1, 1)
        size = real.square().addcmul_(imag, imag).sqrt_()
        direction = self.direction
        assert direction is not None
        transmission = size.div_(levels).clamp_(min=_DARKEST)
        if self.delta_beta is None:
            image.div_(transmission)
            return
        turn = (torch.atan2(imag, real) - direction.imag * depth + math.pi) % (
            2 * math.pi
        ) - math.pi
        depth += direction.real * (transmission.log_() - direction.real * depth)
        depth += direction.imag * turn
        if self.sample == "absorbing":
            depth.clamp_(max=0)
        image.copy_(self.field(depth, levels))
