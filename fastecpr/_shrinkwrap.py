"""Find an isolated object's support from its pattern (Marchesini et al. 2003)."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._hio import HIO

_ROUNDS, _ITERATIONS_PER_ROUND = 40, 20
_AUTOCORRELATION_THRESHOLD = 0.04
_THRESHOLD = 0.15
_FIRST_BLUR, _LAST_BLUR = 3.0, 1.0


def _blur(fields: Tensor, sd: float) -> Tensor:
    rows, columns = fields.shape[-2:]
    down = torch.fft.fftfreq(rows, dtype=fields.dtype, device=fields.device)
    across = torch.fft.rfftfreq(columns, dtype=fields.dtype, device=fields.device)
    transfer = torch.exp(-2 * (math.pi * sd) ** 2 * (down[:, None] ** 2 + across**2))
    blurred: Tensor = torch.fft.irfft2(torch.fft.rfft2(fields) * transfer, s=(rows, columns))
    return blurred


def _above(fields: Tensor, share: float) -> Tensor:
    return fields >= share * fields.amax((-2, -1), keepdim=True)


def _widen(support: Tensor) -> Tensor:
    """One more pixel all round, for the faint edge that the threshold cuts off."""
    return functional.max_pool2d(support, 3, stride=1, padding=1)


def outline(images: Tensor) -> Tensor:
    """The support that shrink-wrap would end with around `images` (frames, H, W)."""
    return _widen(_above(_blur(images, _LAST_BLUR), _THRESHOLD).to(images))


def _centring_shift(support: Tensor, shape: tuple[int, int]) -> tuple[int, int]:
    """The circular shift that puts the middle of the support's extent in the middle of `shape`."""
    shifts = []
    for axis, side in enumerate(shape):
        used, period = support.any(1 - axis).nonzero()[:, 0], support.shape[axis]
        gaps = (used.roll(-1) - used - 1) % period
        first, extent = int(used.roll(-1)[gaps.argmax()]), period - int(gaps.max())
        shifts.append((side - extent) // 2 - first)
    return shifts[0], shifts[1]


def shrink_wrap(hio: HIO, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The best start's image and support for each pattern, centred and cut to `shape`.

    `hio` holds the patterns and random fields.
    """
    autocorrelation = torch.fft.irfft2(hio.y.clamp(min=0).square(), s=hio.detector).abs()
    hio.support.copy_(_above(_blur(autocorrelation, 1), _AUTOCORRELATION_THRESHOLD)[:, None])
    hio.field.mul_(hio.support)
    for done in range(_ROUNDS):
        images = hio.run(_ITERATIONS_PER_ROUND, averaged=_ITERATIONS_PER_ROUND // 2)
        sd = _FIRST_BLUR * (_LAST_BLUR / _FIRST_BLUR) ** (done / (_ROUNDS - 1))
        hio.support.copy_(_above(_blur(images, sd), _THRESHOLD))

    # A support that is too large fits better than the right one, so charge for its pixels.
    measured = (hio.y >= 0).sum((1, 2))[:, None]
    spare = (1 - hio.support.sum((2, 3)) / measured).clamp(min=0.05)
    best = (hio.misfit(images) / spare**2).argmin(1)

    found = []
    for pattern, start in enumerate(best.tolist()):
        pair = torch.stack([images[pattern, start], hio.support[pattern, start].to(images)])
        pair = pair.roll(_centring_shift(pair[1] > 0, shape), (1, 2))
        found.append(pair[:, : shape[0], : shape[1]])
    image, support = torch.stack(found).unbind(1)
    return image, _widen(support)
