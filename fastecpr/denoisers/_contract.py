"""Denoisers f(image, sigma), for images (frames, channels, H, W) and sigma (frames,)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from fastecpr._base._arrays import to_tensor
from fastecpr._base._threads import torch_threads
from fastecpr._options._stage import Stage

Function = Callable[[Tensor, Tensor], Any]


@dataclass(frozen=True)
class BoundDenoiser:
    """`run` reads the buffers that it was bound to, and writes `output`."""

    run: Callable[[], None]
    output: Tensor
    # Whether `run` may be recorded in a CUDA graph.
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
        """Whether it is whichever of our networks suits the planes that it is bound to."""

    def for_stage(self, stage: Stage) -> Denoiser:
        """The model that the stage asks for, where there are several."""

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
