"""A modulator that does not give the codes that it is sent, and frames that do not match them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus, power
from fastecpr._base._findings import Finding
from fastecpr._data._frame import Frame, Parameters
from fastecpr._data._parameters import newton_step
from fastecpr._experiments._cdp._operator import CDP
from fastecpr._physics._spectrum import Place, convolve, opposite, ramp

# A response is a table with so many phases, and a last entry for pixels that are sent no light.
LEVELS = 256
# The most steps that the response and the image take in turn, between two solves.
_MOST_STEPS = 30
# A reading shows only its modulus, which is half of a change unless the change is in phase with it.
_OVERSHOOT = 1.5
# A response that is off by less than this, in radians or in amplitude, is not worth a word.
_NOTABLE = 0.02
# A correlation with a constant image's patterns counts at this many standard deviations.
SIGNIFICANT = 7.0


@dataclass(frozen=True)
class Response(Parameters):
    """A pixel that is sent the phase p gives exp(i (p + error(p))) + unmodulated."""

    operator: CDP
    # The weights of the error's terms, then the real and the imaginary part of the unmodulated.
    values: Tensor

    def finding(self) -> list[Finding]:
        """Return the report of a response that is far enough off."""
        errors, share = _errors(self.values)[:-1], float(self.values[-2:].square().sum())
        if max(float(errors.std()), share**0.5) < _NOTABLE:
            return []
        stroke = 1 + float(errors.diff().median()) * LEVELS / (2 * math.pi)
        evidence = (
            f"the modulator's phases are {stroke:.2f} times those of the codes, and it leaves "
            f"{share / (1 + share):.0%} of the light unmodulated"
        )
        return [Finding("modulator", "mended", evidence, "the result has its response")]


@functools.cache
def _terms() -> tuple[Tensor, Tensor]:
    """Return the terms of the phase's error at each level, and the ideal response.

    Each half of the circle has its own parabola, since phases may have been wrapped at 0 or at pi.
    """
    phases = torch.arange(LEVELS + 1, dtype=torch.float64, device="cpu") * (2 * math.pi / LEVELS)
    middle, is_late = phases / math.pi - 1, (phases > math.pi).double()
    terms = torch.stack([middle, middle**2, is_late, is_late * middle, is_late * middle**2])
    return terms, torch.exp(1j * phases) * (torch.arange(LEVELS + 1, device="cpu") < LEVELS)


def _errors(values: Tensor) -> Tensor:
    return values[:-2] @ _terms()[0]


def response_table(values: Tensor | None = None) -> Tensor:
    """Return the field at each level, for these values or else for an ideal modulator."""
    if values is None:
        return _terms()[1]
    unmodulated = torch.complex(*values[-2:])
    table: Tensor = _terms()[1] * torch.exp(1j * _errors(values)) + unmodulated
    return table / (1 + abs(unmodulated) ** 2).sqrt()


class Modulator:
    """Knows the level that each pixel of each code was sent, and the light that falls on it."""

    def __init__(self, operator: CDP) -> None:
        self._operator, codes = operator, operator._codes
        levels = (codes.angle() * (LEVELS / (2 * math.pi)) + 1e-6).floor().long() % LEVELS
        self._levels = levels.masked_fill(codes == 0, LEVELS)
        # The rest of each phase stays with the light, so an ideal response gives the codes exactly.
        light = codes * _terms()[1][levels].conj()
        self._light = torch.where(codes == 0, codes.abs().amax(0), light).to(torch.complex64)

    def giving(self, table: Tensor) -> CDP:
        """Return the operator whose modulator has this response."""
        return self._operator.recoded(self._light * table.to(self._light)[self._levels])

    def _step(self, values: Tensor, gradient: Tensor, exposure: Tensor) -> tuple[Tensor, float]:
        """Return the values after a Gauss-Newton step, and the squared residual that it removes."""
        levels, table = self._levels.flatten(), response_table(values)
        gradient = (gradient.cpu() * self._light.conj()).flatten()
        weights = (power(self._light) * exposure.cpu() / len(self._levels)).flatten()
        real, imag, weights = (
            levels.bincount(each, LEVELS + 1).double()
            for each in (gradient.real, gradient.imag, weights)
        )
        turning, ones = 1j * _terms()[1] * torch.exp(1j * _errors(values)), torch.ones_like(table)
        # A common gain and a common phase belong to the image.
        slopes = torch.stack([*(_terms()[0] * turning), ones, 1j * ones, table, 1j * table])
        gradient = (slopes.conj() @ torch.complex(real, imag)).real
        curvature = ((slopes.conj() * weights) @ slopes.T).real
        # The ridge holds the terms that codes of a few levels leave open.
        step = newton_step(gradient, curvature + torch.diag(1e-6 * weights.sum().expand(9)))
        gain = float(step @ gradient - (gradient[-2] ** 2 / curvature[-2, -2]))
        return values + _OVERSHOOT * step[:-2], gain

    def refitted(self, frame: Frame, image: Tensor, least: float) -> tuple[Response, float] | None:
        """Return a better response, and the share of the squared residual that it removes.

        None if its first step removes less than `least`. The image takes plain steps beside it,
        since it has taken up part of the error.
        """
        stated, y = self._operator, frame.y
        known = frame.parameters or Response(stated, torch.zeros(7, dtype=torch.float64))
        model, values, misfits = known.operator, known.values, list[float]()
        field = stated.from_planes(image).to(torch.complex64) / stated.gain
        tilt = ramp(frame.offset, stated.shape, stated.period, field)
        for done in range(_MOST_STEPS):
            lit = field * tilt
            z = model.apply(lit)
            amplitudes = modulus(z).add_(1e-12)
            errors = torch.where(y >= 0, y - amplitudes, 0)
            misfits.append(float(errors.square().sum()) + 1e-30)
            back = model.at_modulator(z.mul_(errors.div_(amplitudes)))
            gradient = (back * lit.conj()[:, None]).sum(0)
            values, gain = self._step(values, gradient, power(lit).sum(0))
            if gain < least * misfits[-1]:
                if not done:
                    return None
                break
            change = (back * model._codes.to(back).conj()).sum(1) / model.gram_diagonal().to(y)
            field = field + change * tilt.conj()
            field = field if stated.domain == "complex" else field.real.clamp(min=0).to(field)
            field = field if stated.support_mask is None else field * stated.support_mask.to(y)
            model = self.giving(response_table(values))
        return Response(model, values), 1 - misfits[-1] / misfits[0]


class Arrangement(NamedTuple):
    """How frames are to be put, so that they match their codes."""

    arrange: Callable[[Tensor], Tensor]
    center: Place
    finding: Finding


def _turned(y: Tensor, rows: bool, columns: bool, is_transposed: bool) -> Tensor:
    y = y.flip([axis for axis, is_flipped in ((-2, rows), (-1, columns)) if is_flipped])
    return y.mT if is_transposed else y


def find_arrangement(y: Tensor, expected: Tensor) -> Arrangement | None:
    """Return the camera's orientation and the frames' order, if they are not as stated.

    `expected` are the patterns of a constant image. Their sum does not depend on their order.
    """
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy.optimize import linear_sum_assignment

    y, total = y.clamp(min=0).sum(0), opposite(expected.sum(0, keepdim=True))
    both, is_square = (False, True), y.shape[-1] == y.shape[-2]
    turns = itertools.product(both, both, both[: 1 + is_square])
    maps = {turn: convolve(_turned(y.sum(0, keepdim=True), *turn), total) for turn in turns}
    turn = max(maps, key=lambda turn: float(maps[turn].max()))
    if not maps[turn].max() > SIGNIFICANT * maps[turn].std():
        return None
    center = divmod(int(maps[turn].argmax()), y.shape[-1])
    frames = _turned(y, *turn).roll([-at for at in center], (-2, -1)).flatten(1)
    order = linear_sum_assignment((expected.flatten(1) @ frames.T).cpu(), maximize=True)[1].tolist()
    words = "flipped in its rows", "flipped in its columns", "transposed"
    said = [f"the camera is {' and '.join(itertools.compress(words, turn))}"] * any(turn)
    if order != sorted(order):
        said.append(f"the frames are out of step with the codes, and match in the order {order}")
    finding = Finding(
        "arrangement", "mended", ", and ".join(said), "the image lies as the codes do"
    )

    def arrange(values: Tensor) -> Tensor:
        return _turned(values[..., order, :, :], *turn).contiguous()

    return Arrangement(arrange, center, finding) if said else None
