"""The buffers of an iteration, and the steps that every kernel set implements on them.

No step returns a value or reads one on the host: every scalar lives in a tensor, so a recorded
sequence of steps can be replayed on new data.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from . import _table, layout
from ._formulas import Evaluating


def as_planes(images: Tensor, leading: int = 2) -> Tensor:
    """A view in which the rows of a volume's slices follow each other, after the `leading` axes."""
    return images.flatten(leading, -2)


@dataclass(frozen=True)
class State:
    """Everything an EC iteration reads and writes, for a batch of frames."""

    y: Tensor  # (frames, n); negative where nothing was measured
    z1: Tensor  # (frames, n) complex: the extrinsic mean that the channel sees
    z2: Tensor  # (frames, n) complex: the extrinsic mean that the denoiser sees
    correction: Tensor  # (frames, n) complex: the channel's posterior mean, less z1
    tables: Tensor  # (frames, *_table.SHAPE)
    # (frames, blocks, 3): sums of 1 - v^/v1, their numbers of terms, and sums of |correction|^2
    partials: Tensor
    scalars: Tensor  # (frames, SCALAR_COUNT)
    random: Tensor  # (frames, 2) int32: the key, and a counter that each iteration advances
    controls: Tensor  # (CONTROL_COUNT,)
    power: Tensor  # (frames,): the mean square of the readings
    sigma: Tensor  # (frames,): the noise SD that the denoiser is told
    noisy: Tensor  # (frames, planes, H, W): the denoiser's input, turned
    image: Tensor  # the same shape: its output, turned back and constrained
    average: Tensor  # the same shape: the weighted sum of `image` over iterations
    support: Tensor  # (frames, H, W): 1 inside, 0 outside
    # If not, the image is complex, and its planes are its real and its imaginary part.
    nonnegative: bool = True

    @classmethod
    def allocate(
        cls,
        image_shape: tuple[int, ...],
        count: int,
        device: torch.device,
        nonnegative: bool = True,
        real: torch.dtype = torch.float32,
    ) -> State:
        """Blank buffers for images (frames, planes, H, W) with `count` measurements each."""
        frames = image_shape[0]

        def zeros(*shape: int, dtype: torch.dtype = real) -> Tensor:
            return torch.zeros(shape, dtype=dtype, device=device)

        scalars = zeros(frames, layout.SCALAR_COUNT)
        scalars[:, layout.MAX_V1] = math.inf
        scalars[:, layout.RETUNED] = 1
        return cls(
            y=zeros(frames, count),
            z1=zeros(frames, count, dtype=real.to_complex()),
            z2=zeros(frames, count, dtype=real.to_complex()),
            correction=zeros(frames, count, dtype=real.to_complex()),
            tables=zeros(frames, *_table.SHAPE),
            partials=zeros(frames, math.ceil(count / layout.BLOCK), 3),
            scalars=scalars,
            random=zeros(frames, 2, dtype=torch.int32),
            controls=zeros(layout.CONTROL_COUNT),
            power=zeros(frames),
            sigma=zeros(frames),
            noisy=zeros(*image_shape),
            image=zeros(*image_shape),
            average=zeros(*image_shape),
            support=zeros(frames, *image_shape[2:]),
            nonnegative=nonnegative,
        )

    def frame(self, index: int) -> State:
        """Views of one frame's buffers, as a batch of one."""
        own: dict[str, Any] = {
            name: buffer[index : index + 1]
            for name, buffer in vars(self).items()
            if name not in ("controls", "nonnegative")
        }
        return replace(self, **own)


class ScanBuffers(NamedTuple):
    """What a whole sweep over a scan reads. A slot is some frames that share their probes."""

    image: Tensor  # (H, W) complex
    probes: Tensor  # (modes, h, w) complex, for FFTs that are not scaled
    # (slots, SLOT_COLUMNS) int32, on the CPU.
    slots: Tensor
    ramps: Tensor  # (slots, h, w) complex: the factors of the spectra of each slot's probes
    frames: Tensor  # int32: rows of y
    corners: Tensor  # (frames, 2) int32
    y: Tensor  # (all frames, h w)
    background: Tensor
    levels: Tensor
    # The rest are None where there is no such thing.
    flux: Tensor | None  # (all frames,)
    tilts: Tensor | None  # (all frames, h + w) complex: factors of the rows, then of the columns
    # (all frames,). The last of `probes` is then no mode: the first one gains this multiple of it.
    times: Tensor | None
    transfer: Tensor | None  # (h, w) complex, in the near field
    slopes: Tensor | None  # (2, H, W) of the image, for the gradients on the positions


class ScanGradients(NamedTuple):
    """What it adds to, or for `frames` writes. Slot n goes to share n % shares."""

    images: Tensor  # (shares, H, W) complex
    probes: Tensor  # (shares, *probes.shape)
    frames: Tensor  # (all frames, FRAME_COLUMNS)


class Sweeping(Protocol):
    """For windows of one size, and for one thread at a time."""

    def sweep(self, scan: ScanBuffers, gradients: ScanGradients, back: bool) -> None:
        """`illuminate`, propagate and `correct`; and if `back`, the way back and both overlaps."""

    def predict(self, scan: ScanBuffers, out: Tensor) -> None:
        """out (frames, h, w) = the intensities, without any background, in the slots' order."""


class Fourier(Sweeping, Protocol):
    """FFTs on one grid, fused with the steps around them, for one thread at a time.

    Images (frames, planes, H, W) lie in the grid's top left corner, and none is turned. With codes,
    they are lit as by `encode` and the FFT is not scaled. Without, it is unitary, and a real image
    has the half spectrum of `rfft2`. A grid of three sides takes volumes likewise.
    """

    def forward(self, image: Tensor, codes: Tensor | None, z: Tensor) -> None:
        """Write the spectra to z."""

    def adjoint(self, z: Tensor, codes: Tensor | None, out: Tensor) -> None:
        """The way back; of a half spectrum, as `irfft2`."""

    def project(self, image: Tensor, codes: Sequence[Tensor], y: Tensor, out: Tensor) -> None:
        """`forward`, `project_modulus` and `adjoint`, with the `codes` for each way, or none.

        Without codes the image may be complex, and a frame's planes all have the same y.
        """

    # The rest, and the sweeps, are for planes alone.

    def filter(self, fields: Tensor, transfers: Tensor, conjugate: bool, out: Tensor) -> None:
        """out (frames, planes, H, W) = ifft2(fft2(fields) * transfers), with neither FFT scaled.

        All are complex. `fields` may have one plane for all, and `transfers` (frames, planes,
        *grid) one frame for all. If `conjugate`, the transfers' conjugates are used.
        """

    def hio(
        self,
        y: Tensor,
        support: Tensor,
        controls: Tensor,
        field: Tensor,
        average: Tensor,
        iterations: int,
        nonnegative: bool = True,
        ramp: Tensor | None = None,
    ) -> None:
        """`project` and `project_support` in turns, for planes that fill the grid.

        Complex ones have a support for each part, and may be projected under a `ramp` of phases.
        """


class Kernels(Evaluating, Protocol):
    """A kernel set is a module with these functions. Tensors are contiguous unless stated.

    A volume counts as the plane that `as_planes` gives, so a field of one has no padding.
    """

    def on_threads(self, count: int) -> Callable[[], AbstractContextManager[None]]:
        """A context, for one caller at a time, in which the steps may use so many CPU threads."""

    def encode(self, image: Tensor, codes: Tensor, out: Tensor) -> None:
        """The top left corner of out[f, c, k] = codes[k] * image[f, c].

        An image with two planes for each channel of `out` is complex.
        """

    def decode(self, fields: Tensor, codes: Tensor, controls: Tensor, out: Tensor) -> None:
        """The adjoint of `encode`, turned: the real part, unless `out` has planes for both."""

    def crop(self, field: Tensor, controls: Tensor, out: Tensor) -> None:
        """out = the top left corner of `field`, turned."""

    def accept(self, denoised: Tensor, state: State) -> None:
        """Turn the denoiser's output back, make it feasible, and add it to the average."""

    def share_out(self, z: Tensor, state: State, readings: Tensor, stray: Tensor) -> None:
        """For one frame whose `readings` also hold the intensity `stray`: y = the object's share.

        That is as in EM for Poisson counts, by the z1 that `measure` is about to find from z. Where
        `readings` or y are negative, y stays.
        """

    def measure(self, z: Tensor, state: State, laplace: bool) -> None:
        """From z = A image: the damped extrinsic mean z1, its correction, and partial sums.

        The posterior is the paper's Laplace approximation, or the exact one from `state.tables`.
        Before damping, v1 is at most MAX_V1. If STRONG_SNR > 0, each reading's beta goes
        y / (y + STRONG_SNR sqrt(NOISE)) of the way to 1 / MAX_STEP.
        """

    def update_variances(self, state: State) -> None:
        """From the partial sums: v1, v2, sigma, the step and the SD to inject. Count one draw.

        The step, times v1 / (v1 + 2 NOISE), is at most MAX_STEP: 2 reflects z1 in the data.
        The mean of 1 - v^/v1 is at least ADAPTIVE_STEP times that of |correction|^2 / v1.
        """

    def count_draw(self, state: State) -> None:
        """Advance each frame's random counter, after a `perturb` that followed no such update."""

    def perturb(self, state: State) -> None:
        """z2 = KEEP * z2 + (1 - KEEP) * (z1 + STEP * correction) + INJECTED * noise."""

    def survey(self, rows: Tensor) -> Tensor:
        """Return five figures of each row: its least value, or NaN unless all are finite; its
        greatest; its least positive one; how many equal the greatest; and its sum of squares over
        the greatest square."""

    def misfit(self, z: Tensor, y: Tensor, out: Tensor) -> None:
        """out (2, frames) = the RMS of y - |z| where there is a reading, and its maximum."""

    def fused_fourier(self, grid: Sequence[int]) -> Fourier | None:
        """None where PyTorch's FFT is to be used between the other steps."""

    def project_modulus(self, z: Tensor, y: Tensor) -> None:
        """Give z (frames, starts, n) the modulus y (frames, n), in place, except in the gaps."""

    def project_support(
        self,
        projected: Tensor,
        support: Tensor,
        controls: Tensor,
        field: Tensor,
        average: Tensor,
        nonnegative: bool = True,
    ) -> None:
        """HIO's update of `field`, with feedback BETA; `average` gains WEIGHT of its image.

        All tensors have one shape, and `support` is uint8.
        """

    # These four are for holograms. Images are (frames, 2, H, W), and fields complex (frames,
    # planes, H, W). A `ground` is a field too, or has one entry for each frame.

    def lift(self, image: Tensor, ground: Tensor, field: Tensor, excess: Tensor) -> None:
        """field = the image, as one plane; and excess = field - ground."""

    def add_ground(self, fields: Tensor, ground: Tensor, copy: Tensor) -> None:
        """Add it to `fields`, and write the sum to `copy` too."""

    def gather(self, fields: Tensor, field: Tensor, image: Tensor) -> None:
        """image = `field` plus the sum of the planes of `fields`."""

    def limit(self, image: Tensor, ceilings: Tensor) -> None:
        """Shorten, in place, each modulus that is above its frame's entry of `ceilings`."""

    # The rest take a chunk of a scan's frames. The image is complex (H, W), `corners` (frames, 2)
    # are those of the windows in it, as int32, and fields are (frames, modes, h, w).

    def illuminate(self, image: Tensor, corners: Tensor, probes: Tensor, out: Tensor) -> None:
        """out[f, m] = probes[m] * window f."""

    def correct(
        self, z: Tensor, y: Tensor, frames: Tensor, background: Tensor, levels: Tensor, sums: Tensor
    ) -> None:
        """Replace z with the channel's correction, for the rows `frames` of y (all frames, h w).

        With I = sum_m |z_m|^2 + background + STRAY, that is z (y^2 - I) / (2 I + FLOOR): the
        Poisson score, scaled to a projection. Beyond REACH above sqrt(I), a reading counts as it
        does in a projection. Those rows of `sums` (all frames, blocks, SUM_COUNT) are written.
        """

    def overlap_image(self, fields: Tensor, corners: Tensor, probes: Tensor, total: Tensor) -> None:
        """The adjoint of `illuminate`, added to `total`."""

    def overlap_probe(self, fields: Tensor, corners: Tensor, image: Tensor, total: Tensor) -> None:
        """Its adjoint in the probes, added to `total` (modes, h, w)."""
