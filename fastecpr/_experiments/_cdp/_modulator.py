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
from torch.nn import functional

from fastecpr._base._arrays import modulus
from fastecpr._base._findings import Finding
from fastecpr._data._frame import Frame, Parameters
from fastecpr._data._parameters import newton_step
from fastecpr._experiments._cdp._operator import CDP
from fastecpr._physics._spectrum import Place, convolve, opposite, ramp

# A response is a table with so many phases, and a last entry for pixels that are sent no light.
LEVELS = 256
# The phase's error has so many terms, and two more values are the unmodulated field.
_TERMS = 5
_NUMBERS = torch.arange(_TERMS + 2, dtype=torch.float64, device="cpu")
# Between two solves it takes at most so many steps of at most this size, and no step that removes
# less than the last share of the squared residual.
_MOST_STEPS, _MOST_STEP, _SETTLED = 12, 1.0, 0.005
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
    middle, is_late = phases / math.pi - 1, (phases >= math.pi).double()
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
        inside = operator.support_mask
        self._inside = torch.ones_like(levels[0]) if inside is None else inside
        self._levels = levels.masked_fill(codes == 0, LEVELS)
        # The rest of each phase stays with the light, so an ideal response gives the codes exactly.
        light = codes * _terms()[1][levels].conj()
        self._light = torch.where(codes == 0, codes.abs().amax(0), light).to(torch.complex64)

    def giving(self, table: Tensor) -> CDP:
        """Return the operator whose modulator has this response."""
        return self._operator.recoded(self._light * table.to(self._light)[self._levels])

    def _with(self, values: Tensor) -> Response:
        return Response(self.giving(response_table(values)), values)

    def _step(self, known: Response, field: Tensor, y: Tensor) -> Tensor:
        """Return the change of the values by one Gauss-Newton step."""
        values, z = known.values, known.operator.apply(field)
        table, turning = response_table(values), response_table(values * (_NUMBERS < _TERMS))
        ones = torch.ones_like(table)
        # A common gain belongs to the image.
        changes = [*(1j * turning * _terms()[0]), ones, 1j * ones, table]
        along = z.sgn().conj() * (y >= 0)
        slopes = torch.stack(
            [(self.giving(x).apply(field) * along).real.flatten() for x in changes]
        )
        hessian = (slopes @ slopes.T).double().cpu()
        # The ridge holds the terms that codes of a few levels leave open.
        hessian += torch.diag(1e-6 * hessian[-1, -1].expand(len(changes)))
        step = newton_step((slopes @ (y - modulus(z)).flatten()).double().cpu(), hessian)[:-1]
        return step / max(float(step.abs().max()) / _MOST_STEP, 1)

    def refitted(self, frame: Frame, y: Tensor, image: Tensor) -> tuple[Response, float]:
        """Return a better response, and the share of the squared residual that it removes.

        The image takes plain steps beside it, since it has taken up part of the error.
        """
        stated, gain = self._operator, 1.0
        known = frame.parameters or Response(stated, torch.zeros_like(_NUMBERS))
        field = stated.from_planes(image).to(torch.complex64) / stated.gain
        tilt = ramp(frame.offset, stated.shape, stated.period, field)

        def misfit(response: Response) -> float:
            errors = y - modulus(response.operator.apply(field * tilt))
            return float((errors * (y >= 0)).square().sum()) + 1e-30

        for _ in range(_MOST_STEPS):
            step, before = self._step(known, field * tilt, y), misfit(known)
            other = min((self._with(known.values + step / n) for n in (1, 4)), key=misfit)
            if (left := misfit(other) / before) > 1 - _SETTLED:
                break
            known, gain, model = other, gain * left, other.operator
            z = model.apply(field * tilt)
            change = model.apply_adjoint((y * z.sgn() - z) * (y >= 0)) * tilt.conj()
            field = field + change / model.gram_diagonal().to(y)
            field = field if stated.domain == "complex" else field.real.clamp(min=0).to(field)
            field = field * self._inside.to(y)
        return known, 1 - gain

    def by_stroke(self, y: Tensor) -> Response | None:
        """Return the stroke under which a constant image's patterns are most like the readings.

        Steps do not find one that is far off, since the image is then wrong altogether.
        """
        flat = self._inside.to(y.device, torch.complex64)
        readings = _ranks(y.clamp(min=0).sum(0))

        def likeness(response: Response) -> float:
            return float(readings @ _ranks(modulus(response.operator.apply(flat))))

        strokes = torch.arange(-3, 7, device="cpu") * (math.pi / 5)
        best = max((self._with(x * (_NUMBERS == 0).double()) for x in strokes), key=likeness)
        return best if likeness(best) > SIGNIFICANT * len(readings) ** -0.5 else None


def _ranks(values: Tensor) -> Tensor:
    """Return their ranks as a unit vector of zero mean, in which a zero order counts for little."""
    ranks = values.flatten().argsort().argsort().float()
    return functional.normalize(ranks - ranks.mean(), dim=0)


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
