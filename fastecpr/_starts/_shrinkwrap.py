"""Find an isolated object's support from its pattern (Marchesini et al. 2003)."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._starts._hio import HIO

# They run at full size, so more would be slow.
MOST_STARTS = 12
_ROUNDS = 60
_ITERATIONS_PER_ROUND = 20
_SETTLING_ITERATIONS = 40
_AUTOCORRELATION_THRESHOLD = 0.04
# Each start has its own share of the maximum: too low never shrinks, and too high collapses.
_THRESHOLDS = (0.14, 0.22)
# Per support pixel and measurement, in log misfit: about the Bayesian information criterion's.
_PIXEL_CHARGE = 8.0
_FIRST_BLUR = 3.0
_LAST_BLUR = 0.7


def _blur(fields: Tensor, sd: float) -> Tensor:
    rows, columns = fields.shape[-2:]
    down = torch.fft.fftfreq(rows, dtype=fields.dtype, device=fields.device)
    across = torch.fft.rfftfreq(columns, dtype=fields.dtype, device=fields.device)
    transfer = torch.exp(-2 * (math.pi * sd) ** 2 * (down[:, None] ** 2 + across**2))
    blurred: Tensor = torch.fft.irfft2(torch.fft.rfft2(fields) * transfer, s=(rows, columns))
    return blurred


def _above(fields: Tensor, share: float | Tensor) -> Tensor:
    # Written so that a field of NaN has a full support, and not an empty one.
    return ~(fields < share * fields.amax((-2, -1), keepdim=True))


def _widen(support: Tensor) -> Tensor:
    """The convex hull and a pixel more, since a threshold cuts off an object's dim parts."""
    # Imported here to keep it out of the start-up time of solves that need no shrink-wrap.
    from skimage.morphology import convex_hull_image

    hulls = np.stack([convex_hull_image(inside) for inside in (support > 0).cpu().numpy()])
    return functional.max_pool2d(torch.from_numpy(hulls).to(support), 3, stride=1, padding=1)


def outline(images: Tensor) -> Tensor:
    """The support that shrink-wrap would end with around `images` (frames, H, W)."""
    return _widen(_above(_blur(images, _LAST_BLUR), _THRESHOLDS[0]).to(images))


def _centring_shift(support: Tensor, shape: tuple[int, int]) -> tuple[int, int]:
    """The circular shift that puts the middle of the support's extent in the middle of `shape`."""
    shifts = []
    for axis, side in enumerate(shape):
        used = support.any(1 - axis).nonzero()[:, 0]
        period = support.shape[axis]
        gaps = (used.roll(-1) - used - 1) % period
        first = int(used.roll(-1)[gaps.argmax()])
        extent = period - int(gaps.max())
        shifts.append((side - extent) // 2 - first)
    return shifts[0], shifts[1]


def _confine(hio: HIO, images: Tensor, shape: tuple[int, int]) -> None:
    """Go on from `images`, each centred in the corner of size `shape`, with no support beyond."""
    fields = hio.field.flatten(0, 1)
    supports = hio.support.flatten(0, 1)
    for image, field, support in zip(images.flatten(0, 1), fields, supports, strict=True):
        shift = _centring_shift(support > 0, shape)
        field.copy_(image.roll(shift, (0, 1)))
        support.copy_(support.roll(shift, (0, 1)))
    hio.support[..., shape[0] :, :] = 0
    hio.support[..., shape[1] :] = 0


def shrink_wrap(hio: HIO, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The best start's image and support for each pattern, centred in `shape`.

    `hio` holds the patterns and random fields.
    """
    autocorrelation = torch.fft.irfft2(hio.y.clamp(min=0).square(), s=hio.detector).abs()
    hio.support.copy_(_above(_blur(autocorrelation, 1), _AUTOCORRELATION_THRESHOLD)[:, None])
    hio.field.mul_(hio.support)
    starts = hio.field.shape[1]
    thresholds = hio.field.new_tensor(np.linspace(*_THRESHOLDS, starts + 2)[1:-1, None, None])
    for sd in np.geomspace(_FIRST_BLUR, _LAST_BLUR, _ROUNDS):
        images = hio.run(_ITERATIONS_PER_ROUND, averaged=_ITERATIONS_PER_ROUND // 2)
        hio.support.copy_(_above(_blur(images, sd), thresholds))

    _confine(hio, images, shape)
    # Error reduction settles each start, so that their misfits can be compared.
    for _ in range(_SETTLING_ITERATIONS):
        hio.field.copy_(hio.run(1, averaged=1))
    # A support that is too large fits better than the right one, so charge for its pixels.
    share = hio.support.sum((2, 3)) / (hio.y >= 0).sum((1, 2))[:, None]
    best = (hio.misfit(hio.field).log() + _PIXEL_CHARGE * share).argmin(1)
    chosen = torch.arange(len(best), device=best.device), best, slice(shape[0]), slice(shape[1])
    return hio.field[chosen], _widen(hio.support[chosen].to(hio.field))
