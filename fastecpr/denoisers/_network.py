"""The architecture of the shipped denoisers."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

Widths = tuple[int, int, int]
Depths = tuple[int, int, int, int, int]

# The coarsest level of the U-Net has one cell for this many pixels a side.
STRIDE = 8
# Of the leaky ReLUs, below zero.
SLOPE = 0.1
# The pixels that the head's kernel reaches beyond its cell.
MARGIN = 2
# The brightness input saturates at about this many sigma.
KNEE = 3
# However small sigma is, the convolutions see nothing larger, so half precision cannot overflow.
MAX_INPUT = 1000.0
SMALLEST_SCALE = 1e-36
# A complex image has two channels, its real and its imaginary part.
COMPLEX_CHANNELS = 2
_COMPLEX_INPUTS = 5
# The Gaussian blur whose result gives a complex image its local phase.
PHASE_BLUR = (0.0276, 0.0663, 0.1238, 0.1802, 0.2042, 0.1802, 0.1238, 0.0663, 0.0276)
# Keeps the local phase defined where that blur is zero.
PHASE_FLOOR = 1e-6


def _silence(layer: nn.Module) -> None:
    """Start a branch at zero: training answers early noise from a branch by killing it."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        _silence(self.second)

    def forward(self, features: Tensor) -> Tensor:
        update: Tensor = self.second(functional.leaky_relu(self.first(features), SLOPE))
        return features + update


def _blocks(width: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(Residual(width) for _ in range(count)))


def _upsample(before: int, after: int, kernel: int) -> nn.Sequential:
    convolution = nn.Conv2d(before, 4 * after, kernel, padding=kernel // 2)
    _silence(convolution)
    return nn.Sequential(convolution, nn.PixelShuffle(2))


def _blurred(image: Tensor) -> Tensor:
    """By PHASE_BLUR, without padding. Sums of slices stay in float32 in every export."""
    for axis in (-1, -2):
        length = image.shape[axis] - len(PHASE_BLUR) + 1
        taps = [weight * image.narrow(axis, at, length) for at, weight in enumerate(PHASE_BLUR)]
        image = sum(taps[1:], taps[0])
    return image


def _in_local_phase(scaled: Tensor, guide: Tensor, central: bool) -> tuple[Tensor, Tensor]:
    """What a network sees of a complex image, and the unit phasor that was divided out.

    `guide` is a cleaner form of the image, with one more pixel on each side. The inputs are the
    image's parts along and across its phase, the brightness, and the two slopes of that phase, by
    central or by forward differences. None changes with the global phase, or jumps at a wrap.
    """
    inner = guide[..., 1:-1, 1:-1]
    phasor = inner * (inner.square().sum(1, keepdim=True) + PHASE_FLOOR).rsqrt()

    def across(field: Tensor) -> Tensor:
        return field[:, 1:] * phasor[:, :1] - field[:, :1] * phasor[:, 1:]

    along = (scaled * phasor).sum(1, keepdim=True)
    down = across(guide[..., 2:, 1:-1] - (guide[..., :-2, 1:-1] if central else inner))
    right = across(guide[..., 1:-1, 2:] - (guide[..., 1:-1, :-2] if central else inner))
    return torch.cat([along, across(scaled), _brightness(along), down, right], 1), phasor


def _scale(image: Tensor, sigma: Tensor) -> Tensor:
    peak = image.abs().amax((1, 2, 3), keepdim=True)
    return torch.maximum(sigma.reshape(-1, 1, 1, 1), peak / MAX_INPUT).clamp(min=SMALLEST_SCALE)


def _padded(image: Tensor, more: int = 0) -> Tensor:
    """To whole cells, with the head's margin and `more` around them."""
    height, width = image.shape[-2:]
    # Written without a negative operand, which ONNX's integer division would round wrongly.
    below = (height + STRIDE - 1) // STRIDE * STRIDE - height
    right = (width + STRIDE - 1) // STRIDE * STRIDE - width
    margin = MARGIN + more
    return functional.pad(image, (margin, right + margin, margin, below + margin), mode="replicate")


def _corrected(image: Tensor, sigma: Tensor, correction: Tensor, phasor: Tensor | None) -> Tensor:
    """image + sigma * correction, which is relative to the local phase if there is a `phasor`."""
    height, width = image.shape[-2:]
    correction = correction[..., :height, :width]
    if phasor is not None:
        along, across = correction.split(1, 1)
        cosine, sine = phasor[..., MARGIN:, MARGIN:][..., :height, :width].split(1, 1)
        correction = torch.cat([along * cosine - across * sine, along * sine + across * cosine], 1)
    return image + sigma.reshape(-1, 1, 1, 1) * correction


def _brightness(scaled: Tensor) -> Tensor:
    return 2 * torch.tanh(scaled / KNEE) - 1


class UNet(nn.Module):
    """f(x, sigma) = x + sigma * net(x / sigma), for images (B, C, H, W) and sigma (B,).

    Dividing by sigma makes the network exact under a change of units and keeps its input in the
    range of half precision. It works at 1/2, 1/4 and 1/8 resolution, with `widths` features and
    `depths` residual blocks on each side of each level. Widths are multiples of 16, the channel
    block of ONNX Runtime's CPU convolutions.

    With two channels the image is complex, and sigma is the noise's SD in each part. The network
    then works relative to the local phase, so turning its input turns its output exactly.
    """

    def __init__(
        self,
        channels: int = 1,
        widths: Widths = (32, 64, 96),
        depths: Depths = (1, 1, 2, 1, 2),
        inputs: int | None = None,
    ) -> None:
        super().__init__()
        self.channels = channels
        self.widths = widths
        self.depths = depths
        fine, middle, coarse = widths
        usual = _COMPLEX_INPUTS if channels == COMPLEX_CHANNELS else 2 * channels
        self.head = nn.Conv2d(inputs or usual, fine, 6, stride=2)
        self.encode_fine = _blocks(fine, depths[0])
        self.down_middle = nn.Conv2d(fine, middle, 2, stride=2)
        self.encode_middle = _blocks(middle, depths[1])
        self.down_coarse = nn.Conv2d(middle, coarse, 2, stride=2)
        self.bottom = _blocks(coarse, depths[2])
        self.up_middle = _upsample(coarse, middle, 1)
        self.decode_middle = _blocks(middle, depths[3])
        self.up_fine = _upsample(middle, fine, 1)
        self.decode_fine = _blocks(fine, depths[4])
        self.tail = _upsample(fine, channels, 3)

    def ignore_brightness(self, head_kernel: Tensor) -> None:
        """Make the head's filters of x / sigma sum to zero, in place, as training does.

        Features then scale with contrast and not with brightness, which would dwarf the noise.
        Brightness enters through a second input that saturates a few sigma above black.
        """
        filters = head_kernel[:, : self.channels]
        filters -= filters.mean((2, 3), keepdim=True)

    def forward(self, image: Tensor, sigma: Tensor | float) -> Tensor:
        sigma = sigma if isinstance(sigma, Tensor) else image.new_full((1,), sigma)
        scaled = image / _scale(image, sigma)
        padded = _padded(scaled)
        if self.channels != COMPLEX_CHANNELS:
            inputs = torch.cat([padded, _brightness(padded)], 1)
            return _corrected(image, sigma, self.correction(inputs), None)
        guide = _blurred(_padded(scaled, len(PHASE_BLUR) // 2 + 1))
        inputs, phasor = _in_local_phase(padded, guide, central=True)
        return _corrected(image, sigma, self.correction(inputs), phasor)

    def correction(self, inputs: Tensor) -> Tensor:
        """The convolutions alone, on inputs that are scaled and padded."""
        fine = self.encode_fine(self.head(inputs))
        middle = self.encode_middle(self.down_middle(fine))
        coarse = self.bottom(self.down_coarse(middle))
        middle = self.decode_middle(middle + self.up_middle(coarse))
        fine = self.decode_fine(fine + self.up_fine(middle))
        correction: Tensor = self.tail(fine)
        return correction


class PolarNet(nn.Module):
    """A complex denoiser in two steps, for images (B, 2, H, W).

    A small complex U-Net gives the local phase. Two more then see the image relative to that; one
    corrects its modulus, and the other its phase.
    """

    channels = COMPLEX_CHANNELS

    def __init__(self, pilot: UNet, widths: Widths, depths: Depths) -> None:
        super().__init__()
        self.widths = widths
        self.depths = depths
        self.pilot = pilot
        self.modulus = UNet(1, widths, depths, _COMPLEX_INPUTS)
        self.phase = UNet(1, widths, depths, _COMPLEX_INPUTS)

    def forward(self, image: Tensor, sigma: Tensor | float) -> Tensor:
        sigma = sigma if isinstance(sigma, Tensor) else image.new_full((1,), sigma)
        scale = _scale(image, sigma)
        guide = _padded(self.pilot(image, sigma) / scale, 1)
        inputs, phasor = _in_local_phase(_padded(image / scale), guide, central=False)
        parts = self.modulus.correction(inputs), self.phase.correction(inputs)
        return _corrected(image, sigma, torch.cat(parts, 1), phasor)


Network = UNet | PolarNet
