"""The methods that the paper compares with, on our operators and denoisers.

Each yields its image (1, channels, H, W), in 0..255, after every denoiser call. docs/paper.md says
where they depart from their papers.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import fastecpr
from benchmarks.images import Case
from fastecpr.denoisers import _models
from fastecpr.denoisers._choice import choose_denoiser

# prDeep and Deep-ITA spend a quarter of their calls on a denoiser for each of these SDs.
_BANK_SDS = 60, 40, 20, 10
# The range that the shipped networks were trained for.
_DIFFUSION_SDS = 120, 1


class Task:
    """One case as tensors, with the paper's start and one of the shipped networks."""

    def __init__(self, case: Case, start: Any, network: str) -> None:
        self.case, self.operator = case, case.operator
        self.y, self.start = self.planes(case.y), self.planes(start)
        self._noisy, self._sigma = torch.zeros_like(self.start), torch.ones(1)
        self._network = network
        stage = fastecpr.PRESETS["fast"].cdp_stages[0].replace(network=network)
        denoiser = choose_denoiser(None, "auto", self.y.device).for_stage(stage)
        self._bound = denoiser.bind(self._noisy, self._sigma, torch.get_num_threads(), None)

    def planes(self, array: Any) -> Tensor:
        tensor = torch.tensor(array, dtype=torch.float32)
        return (tensor.movedim(-1, 0) if self.case.channel_axis else tensor[None])[
            None
        ].contiguous()

    def score(self, image: Tensor) -> fastecpr.Quality:
        planes = image[0].detach().numpy()
        return self.case.score(np.moveaxis(planes, 0, -1) if self.case.channel_axis else planes[0])

    def denoise(self, image: Tensor, sigma: float) -> Tensor:
        self._noisy.copy_(image)
        self._sigma.fill_(sigma)
        self._bound.run()
        return self._bound.output.clone()

    def differentiable_denoiser(self) -> torch.nn.Module:
        return _models.network_from_onnx(_models.shipped(self.start.shape[1], self._network))

    def forward(self, image: Tensor) -> Tensor:
        return self.operator.forward(image)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.operator.adjoint(z).real

    def project(self, z: Tensor) -> Tensor:
        """The nearest z whose modulus is y."""
        return self.y * z.sgn()

    def misfit_gradient(self, image: Tensor) -> Tensor:
        """Of half the squared amplitude residual."""
        return image - self.adjoint(self.project(self.forward(image)))


Method = Callable[[Task, float, int], Iterator[Tensor]]


def _bank_schedule(calls: int) -> list[int]:
    return [_BANK_SDS[len(_BANK_SDS) * call // calls] for call in range(calls)]


def _red_proximal(task: Task, image: Tensor, weight: float, sigma: float) -> Tensor:
    """One fixed-point step for the proximal map of RED's regulariser."""
    return ((image + weight * task.denoise(image, sigma)) / (1 + weight)).clamp(min=0)


def hio(task: Task, feedback: float, iterations: int) -> Iterator[Tensor]:
    """Fienup (1982) for CDP, with positivity as the constraint. OSF's is the `paper` start."""
    field = task.start
    for _ in range(iterations):
        image = task.adjoint(task.project(task.forward(field)))
        field = torch.where(image > 0, image, field - feedback * image)
        yield image.clamp(min=0)


def prdeep(task: Task, weight: float, calls: int) -> Iterator[Tensor]:
    """Metzler et al. (2018): the amplitude loss and RED, by forward-backward splitting."""
    image = previous = task.start
    # One fixed-point step stands for the proximal map only while its weight is small.
    step = min(1, 1 / weight)
    for sigma, group in itertools.groupby(_bank_schedule(calls)):
        for count, _ in enumerate(group):
            ahead = image + count / (count + 3) * (image - previous)
            fitted = ahead - step * task.misfit_gradient(ahead)
            previous, image = image, _red_proximal(task, fitted, step * weight, sigma)
            yield image


def deep_ita_f(task: Task, weight: float, calls: int) -> Iterator[Tensor]:
    """Wang, Sun and Fleischer (2020): ADMM for the amplitude loss and RED; rho is weight / 2."""
    z, rho = task.forward(task.start), weight / 2
    dual = torch.zeros_like(z)
    for sigma in _bank_schedule(calls):
        image = _red_proximal(task, task.adjoint(z + dual), weight / rho, sigma)
        target = task.forward(image) - dual
        z = (rho * target + task.project(target)) / (rho + 1)
        dual = z - target
        yield image


def deep_ita_s(task: Task, weight: float, calls: int) -> Iterator[Tensor]:
    """Their other splitting: z has exactly the modulus y, and a slack takes up the noise."""
    z, rho = task.forward(task.start), weight / 2
    dual, slack = torch.zeros_like(z), torch.zeros_like(z)
    for sigma in _bank_schedule(calls):
        image = _red_proximal(task, task.adjoint(z + dual - slack), weight / rho, sigma)
        predicted = task.forward(image)
        z = task.project(predicted + slack - dual)
        slack = rho / (rho + 1) * (z - predicted + dual)
        dual = dual + z - predicted - slack
        yield image


class _Diffusion:
    """DDPM's ancestral sampler, with images left unscaled, from the start under the most noise."""

    def __init__(self, task: Task, steps: int) -> None:
        self._generator = torch.Generator().manual_seed(0)
        self.levels = list(itertools.pairwise(np.geomspace(*_DIFFUSION_SDS, steps + 1).tolist()))
        self.first = task.start + self.levels[0][0] * self._noise(task.start)

    def _noise(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self._generator)

    def step(self, noisy: Tensor, clean: Tensor, sigma: float, following: float) -> Tensor:
        kept = (following / sigma) ** 2
        return clean + kept * (noisy - clean) + following * math.sqrt(1 - kept) * self._noise(noisy)


def dolph(task: Task, step: float, calls: int) -> Iterator[Tensor]:
    """Shoushtari et al. (2023): after each diffusion step, a gradient step on the noisy image."""
    diffusion = _Diffusion(task, calls)
    noisy = diffusion.first
    for sigma, following in diffusion.levels:
        clean = task.denoise(noisy, sigma).clamp(0, 255)
        noisy = diffusion.step(noisy, clean, sigma, following)
        noisy = noisy - step * task.misfit_gradient(noisy)
        yield clean


def dps(task: Task, scale: float, calls: int) -> Iterator[Tensor]:
    """Chung et al. (2023): the gradient of the residual's norm, taken through the denoiser."""
    diffusion, network = _Diffusion(task, calls), task.differentiable_denoiser()
    noisy = diffusion.first
    for sigma, following in diffusion.levels:
        with torch.enable_grad():
            clean = network(noisy.requires_grad_(), torch.tensor([sigma])).clamp(0, 255)
            norm = (task.forward(clean).abs() - task.y).norm()
            (gradient,) = torch.autograd.grad(norm, noisy)
        clean, noisy = clean.detach(), noisy.detach()
        # The gradient has about unit length, so this makes `scale` a step for each pixel.
        pull = scale * math.sqrt(noisy.numel()) * gradient
        noisy = diffusion.step(noisy, clean, sigma, following) - pull
        yield clean


# Each method, and the values of its one constant that tuning tries.
METHODS: dict[str, tuple[Method, list[float]]] = {
    "HIO": (hio, [0.9]),
    "prDeep": (prdeep, [2.0**power for power in range(-7, 7)]),
    "Deep-ITA-F": (deep_ita_f, [2.0**power for power in range(-7, 6)]),
    "Deep-ITA-S": (deep_ita_s, [2.0**power for power in range(-7, 6)]),
    "DOLPH": (dolph, [2.0**power for power in range(-7, 2)]),
    "DPS": (dps, [2.0**power for power in range(-2, 7)]),
}


def best_value(values: list[float], score: Callable[[float], float]) -> float:
    """Climb from the middle of `values` until neither neighbour scores higher."""
    scores: dict[int, float] = {}
    here = len(values) // 2
    while True:
        near = range(max(here - 1, 0), min(here + 2, len(values)))
        scores |= {index: score(values[index]) for index in near if index not in scores}
        if scores[best := max(near, key=scores.__getitem__)] <= scores[here]:
            return values[here]
        here = best
