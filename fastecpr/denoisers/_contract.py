"""Denoisers f(image, sigma), for images (frames, channels, H, W) and sigma (frames,)."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from fastecpr._base._arrays import to_tensor
from fastecpr._base._recording import Recorder, Step
from fastecpr._base._threads import torch_threads
from fastecpr._options._stage import Stage
from fastecpr.denoisers._models import Prior

Function = Callable[[Tensor, Tensor], Any]


@dataclass(frozen=True)
class BoundDenoiser:
    """`run` reads the buffers that it was bound to, and writes `output`."""

    run: Callable[[], None]
    output: Tensor
    # Whether `run` may be recorded and replayed.
    capturable: bool
    # Goes back to the first of the ways in which `run` takes turns to see its input.
    rewind: Callable[[], None] = lambda: None


class Denoiser(Protocol):
    """A model, and the way to run it. Equal ones need to be bound only once."""

    @property
    def runtime(self) -> str: ...

    @property
    def thread_safe(self) -> bool:
        """Whether two bindings may run at once, which a user's function may not allow."""

    @property
    def is_shipped(self) -> bool:
        """Whether it is whichever of our networks suits a stage, as shipped or as trained."""

    @property
    def prior(self) -> Prior | None:
        """That training, if there is one."""

    def for_stage(self, stage: Stage) -> Denoiser:
        """The model that the stage asks for, where there are several."""

    def as_function(self, planes: int) -> Function:
        """Return it in PyTorch, for gradients to pass. Any weights of ours are a new copy."""

    def bind(self, noisy: Tensor, sigma: Tensor, threads: int, stream: int | None) -> BoundDenoiser:
        """Prepare to run on these buffers, with CPU `threads` or on a CUDA `stream`."""


def bind_function(
    function: Function, given: Tensor, sigma: Tensor, output: Tensor, threads: int
) -> Callable[[], None]:
    """A step that checks what `function(given, sigma)` returns, and writes it to `output`."""

    def run() -> None:
        with torch_threads(threads):
            returned = function(given, sigma)
        if getattr(returned, "shape", None) != output.shape:
            got = getattr(returned, "shape", type(returned).__name__)
            raise ValueError(
                f"the denoiser returned {got}; it must return an array of the images' shape, "
                f"{tuple(output.shape)}"
            )
        output.copy_(to_tensor(returned, "the denoiser's output"))

    return run


def _by_slices(
    given: Tensor, sigma: Tensor, made: Tensor, slices: Tensor, levels: Tensor, inner: BoundDenoiser
) -> None:
    slices.copy_(given)
    levels.copy_(sigma[:, None])
    inner.run()
    made.copy_(inner.output.view_as(slices))


def bind_any(
    denoiser: Denoiser, noisy: Tensor, sigma: Tensor, threads: int, recorder: Recorder
) -> BoundDenoiser:
    """Bind it to planes or volumes. Each call slices a volume along the next axis.

    The calls are replayed by themselves wherever the steps around them cannot be.
    """
    stream = recorder.stream_handle

    def replayed(step: Step, inner: BoundDenoiser) -> Step:
        return functools.partial(recorder.run, step, step) if inner.capturable else step

    if noisy.ndim == 4:
        inner = denoiser.bind(noisy, sigma, threads, stream)
        return replace(inner, run=replayed(inner.run, inner))
    output = torch.zeros_like(noisy)
    ways, bound = [], {}
    for axis in range(2, noisy.ndim):
        given, made = (volumes.movedim(axis, 1) for volumes in (noisy, output))
        if given.shape not in bound:
            slices, levels = noisy.new_zeros(given.shape), sigma.new_ones(given.shape[:2])
            inner = denoiser.bind(slices.flatten(0, 1), levels.flatten(), threads, stream)
            bound[given.shape] = slices, levels, inner
        step = functools.partial(_by_slices, given, sigma, made, *bound[given.shape])
        ways.append(replayed(step, inner))
    turns = collections.deque(ways)

    def run() -> None:
        turns.rotate(-1)
        turns[-1]()

    def rewind() -> None:
        turns.clear()
        turns.extend(ways)

    return BoundDenoiser(run, output, capturable=False, rewind=rewind)


@dataclass(frozen=True)
class LinearSolver:
    """`function(z, sigma)` estimates x from z = A x + white noise, under its own image prior.

    z is (frames, channels, *measurement_shape). sigma (frames,) is the noise's SD, in the real and
    in the imaginary part if z is complex. It returns images (frames, channels, H, W).
    """

    function: Callable[[Tensor, Tensor], Any]
