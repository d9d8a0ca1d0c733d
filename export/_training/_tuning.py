"""Adapt the shipped networks to a user's own kind of sample."""

from __future__ import annotations

import functools
import hashlib
import math
import os
import pickle
import time
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor
from tqdm import tqdm

from fastecpr._base._errors import warn
from fastecpr._base._output import check_writable, protect_inputs, replacing
from fastecpr._base._threads import Workers, default_threads, torch_threads
from fastecpr._driver._backends import choose_backend
from fastecpr.denoisers import _models
from fastecpr.denoisers._network import COMPLEX_CHANNELS
from fastecpr.export._scenes import beads, dead_leaves, etched, log_uniform, scene
from fastecpr.export._training._losses import NoisyPatches, log_error
from fastecpr.export._training._muon import Optimiser
from fastecpr.export._training._patches import crop
from fastecpr.export._training._samples import (
    WHITE,
    Picture,
    Planes,
    as_planes,
    files_in,
    read_samples,
)
from fastecpr.export._training._winograd import compiled

_CHECKPOINT_VERSION = 1
# These were set on generated text, circuits, grains and scans, and on BSDS500.
_RATE, _WEIGHT_DECAY, _WARM_UP_STEPS = 0.008, 0.015, 20
_PATCH, _NOISE = 64, (1, 3, 55, 120)
# This share of the patches come from generated scenes, or the networks would forget all else.
_OTHER_SHARE, _OTHERS, _OTHER_SIDE = 0.2, 96, 96
# One image in so many is withheld, and so many patches of those are judged at each of these SDs.
_WITHHELD, _JUDGED, _JUDGED_SDS = 8, 16, (8, 20, 40)
# The networks are judged and saved so many times in a run, and at least once in so many seconds.
_REVIEWS, _MOST_UNSAVED = 8, 60
# A gain of fewer decibels is within what other withheld images would give.
_LEAST_GAIN = 0.1


@dataclass(frozen=True)
class Training:
    """What `train` made.

    Attributes:
        path: the file, for `denoiser=`.
        images: how many it was given.
        gain: by how many dB it denoises the withheld images better than the shipped networks do.
        helps: whether that gain is worth having.
    """

    path: Path
    images: int
    gain: float

    @property
    def helps(self) -> bool:
        return self.gain >= _LEAST_GAIN

    def __str__(self) -> str:
        said = f"{self.path}: trained on {self.images} image{'s' * (self.images > 1)}; "
        if self.helps:
            return (
                said + f"it denoises withheld ones {self.gain:.1f} dB better than the shipped prior"
            )
        return said + (
            "there is no gain on withheld ones, so keep the shipped prior, or train for longer on "
            "more images, which must be cleaner than those that you will solve for"
        )


def _split(samples: Sequence[Planes]) -> tuple[list[Planes], list[Planes]]:
    """Return the images to train on, and those to withhold: of a few, a strip of each."""
    if len(samples) >= _WITHHELD:
        order = np.random.default_rng(0).permutation(len(samples))
        shuffled = [samples[index] for index in order]
        return shuffled[len(samples) // _WITHHELD :], shuffled[: len(samples) // _WITHHELD]
    strips = [np.split(each, [-(each.shape[-1] // 4)], -1) for each in samples]
    return [each[0] for each in strips], [each[1] for each in strips]


@dataclass(frozen=True)
class _Crops:
    images: list[Planes]
    others: list[Planes] | None = None

    def batch(self, rng: np.random.Generator, count: int, size: int) -> Tensor:
        kinds = (
            self.others if self.others and rng.random() < _OTHER_SHARE else self.images
            for _ in range(count)
        )
        return torch.from_numpy(np.stack([crop(rng, images, size) for images in kinds]))


def _generated(planes: int) -> list[Planes]:
    """Return scenes of many kinds, as images of so many planes."""
    rng, made = np.random.default_rng(0), []
    for number in range(_OTHERS):
        draw = (scene, scene, dead_leaves)[number % 3]
        image = np.moveaxis(draw(rng, _OTHER_SIDE, 3 if planes == 3 else 1), 0, -1).squeeze()
        if planes == COMPLEX_CHANNELS:
            depth = (
                (etched, beads)[number % 2](rng, _OTHER_SIDE) if number % 4 < 2 else image / WHITE
            )
            image = np.exp(
                depth
                * (rng.choice([-1j, 1j]) * log_uniform(rng, 0.3, 4) - log_uniform(rng, 0.03, 2))
            )
        made.append(as_planes(Picture("a scene", image), planes == 3, planes == COMPLEX_CHANNELS))
    return [each for each in made if each is not None]


class _Pupil:
    """One network in training, and the weights with which it has done best."""

    def __init__(self, model: bytes, withheld: _Crops, device: torch.device) -> None:
        self._model, self._device = model, device
        self._network = _models.network_from_onnx(model).to(device).requires_grad_()
        self._twin = compiled(self._network) if device.type == "cpu" else self._network
        self._optimiser = Optimiser(self._network, _WEIGHT_DECAY)
        rng = np.random.default_rng(0)
        self._clean = withheld.batch(rng, _JUDGED, _PATCH).to(device)
        self._noise = torch.from_numpy(rng.standard_normal(self._clean.shape)).to(self._clean)
        self._first = self._level()
        self.steps, self.gain, self._best = 0, 0.0, self._weights()

    def _weights(self) -> dict[str, Tensor]:
        return {name: x.to("cpu", copy=True) for name, x in self._network.state_dict().items()}

    @torch.no_grad()
    def _level(self) -> float:
        """Return the mean of its squared errors on the withheld images, in dB."""
        answers = (
            self._twin(self._clean + sd * self._noise, self._noise.new_full((_JUDGED,), sd))
            for sd in _JUDGED_SDS
        )
        return float(np.mean([10 * math.log10((x - self._clean).square().mean()) for x in answers]))

    def learn(
        self, batches: NoisyPatches, shares: tuple[float, float], length: tuple[float, int]
    ) -> None:
        """Train from one share of the run to the next. Its `length` is seconds, or else steps."""
        # Momenta of idle units decay into denormals, which are slow. The mode is this thread's own.
        torch.set_flush_denormal(True)
        (first, last), (seconds, steps), began = shares, length, time.perf_counter()
        with torch_threads(1):
            while (
                done := self.steps / steps
                if steps
                else first + (time.perf_counter() - began) / seconds
            ) < last:
                self._network.zero_grad()
                batch = (each.to(self._device) for each in batches.batch(self.steps))
                log_error(self._twin, *batch).backward()
                self.steps += 1
                self._optimiser.step(_RATE * min(self.steps / _WARM_UP_STEPS, 1, (1 - done) / 0.8))

    def review(self) -> None:
        """Keep the weights if they are the best so far, as few images are soon learnt by heart."""
        if (gain := self._first - self._level()) > self.gain:
            self.gain, self._best = gain, self._weights()

    def state(self) -> dict[str, Any]:
        return self._optimiser.state() | {
            "steps": self.steps,
            "gain": self.gain,
            "best": self._best,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self._optimiser.restore(saved)
        self.steps, self.gain, self._best = saved["steps"], saved["gain"], saved["best"]

    def as_onnx(self) -> onnx.ModelProto:
        """Return the shipped network's graph with the best weights."""
        model = onnx.load_model_from_string(self._model)
        for tensor in model.graph.initializer:
            if tensor.name in self._best:
                tensor.raw_data = (
                    self._best[tensor.name].contiguous().numpy().astype("<f4").tobytes()
                )
        return model


def _resumed(path: Path, digest: str, pupils: Sequence[_Pupil]) -> float:
    """Return the share of the run that a checkpoint has done, and take up its state."""
    if not path.exists():
        return 0
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
        is_ours = (saved["version"], saved["images"]) == (_CHECKPOINT_VERSION, digest)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError):
        is_ours = False
    if not is_ours:
        raise ValueError(
            f"{path} is not of an unfinished run on these images; delete it, or name another output"
        )
    for pupil, state in zip(pupils, saved["networks"], strict=True):
        pupil.restore(state)
    return float(saved["done"])


def train(
    images: Any,
    output: str | os.PathLike[str],
    *,
    minutes: float = 5,
    steps: int | None = None,
    colour: bool = False,
    dataset: str | None = None,
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool = False,
    overwrite: bool = False,
) -> Training:
    """Adapt the prior to one kind of sample, and write a file for `Solver(denoiser=...)`.

    Real images give a prior for real ones, and complex images for complex ones. The same call goes
    on with a run that was interrupted. A `DataWarning` says if there is no gain.

    Args:
        images: clean examples in any units, at the pixel size at which you will solve: a folder, a
            glob or a file of any format that `load` reads, an array (..., H, W), a `Result` or a
            saved one, or a list of any of these.
        output: an .onnx file.
        minutes: how long to train.
        steps: in place of `minutes`, how many steps to take. A seed repeats such a run.
        colour: whether the prior is for RGB images. If not, any colour is turned to gray.
        dataset: which array, where a file has several.
        device: "cpu" or "cuda"; the default is a GPU where one is usable.
        progress: whether to draw a bar on standard error.
    """
    if not (isinstance(minutes, Real) and 0 < float(minutes) < math.inf):
        raise ValueError(f"minutes must be a positive number, not {minutes!r}")
    if steps is not None and not (isinstance(steps, Integral) and steps > 0):
        raise ValueError(f"steps must be a positive integer, not {steps!r}")
    if (target := Path(output)).suffix.lower() != ".onnx":
        raise ValueError(f"{target} must end in .onnx")
    check_writable(target, overwrite)
    protect_inputs([target], files_in(images))
    place = choose_backend(device, "auto").device
    samples = read_samples(images, dataset, colour)
    digest = hashlib.sha256(
        b"".join(hashlib.sha256(x.tobytes()).digest() for x in samples)
    ).hexdigest()
    taught, withheld = _split(samples)
    batches = NoisyPatches(_Crops(taught, _generated(len(samples[0]))), _NOISE, _PATCH, 1, seed)
    checkpoint = target.with_name(f"{target.name}.checkpoint")

    with torch.inference_mode(False), torch.autocast(place.type, enabled=False):
        models = (_models.shipped(len(samples[0]), size) for size in ("small", "medium"))
        small, medium = pupils = [_Pupil(model, _Crops(withheld), place) for model in models]
        done, seconds = _resumed(checkpoint, digest, pupils), 60 * float(minutes)
        # A step uses one core, so the two networks are trained side by side.
        threads = min(default_threads(), len(pupils))
        length = seconds * threads / len(pupils), steps or 0
        rounds = _REVIEWS if steps else max(round(seconds), _REVIEWS)
        every = min(rounds // _REVIEWS, _MOST_UNSAVED)
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        first = int(done * rounds)
        with (
            Workers(threads) as workers,
            tqdm(
                range(first, rounds),
                "training",
                rounds,
                False,
                initial=first,
                bar_format=layout,
                disable=not progress,
            ) as bar,
        ):
            for number in bar:
                shares = number / rounds, (number + 1) / rounds
                list(
                    workers.map(
                        functools.partial(
                            _Pupil.learn, batches=batches, shares=shares, length=length
                        ),
                        pupils,
                    )
                )
                if (rounds - 1 - number) % every:
                    continue
                list(workers.map(_Pupil.review, pupils))
                bar.set_postfix_str(f"gain {max(small.gain, medium.gain):.1f} dB")
                header = {"version": _CHECKPOINT_VERSION, "images": digest, "done": shares[1]}
                with replacing(checkpoint, overwrite=True) as partial:
                    torch.save(header | {"networks": [each.state() for each in pupils]}, partial)

    made = Training(target, len(samples), (small.gain + medium.gain) / 2)
    model = medium.as_onnx()
    facts = {
        "images": made.images,
        "gain": round(made.gain, 2),
        "steps": [small.steps, medium.steps],
    }
    entry = _models.describe_prior(small.as_onnx().SerializeToString(), facts)
    model.metadata_props.add(key=_models.PRIOR_KEY, value=entry)
    with replacing(target, overwrite) as partial:
        partial.write_bytes(model.SerializeToString())
    checkpoint.unlink(missing_ok=True)
    if not made.helps:
        warn(str(made))
    return made
