"""Other packages' denoisers under our contract: scikit-image's functions, and diffusion models."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import to_real

# Each function's strength arguments, for a noise SD.
_ARGUMENTS: dict[str, Callable[[float], dict[str, float]]] = {
    "denoise_bilateral": lambda sigma: {"sigma_color": 2 * sigma},
    "denoise_nl_means": lambda sigma: {"h": 0.6 * sigma, "sigma": sigma},
    "denoise_tv_bregman": lambda sigma: {"weight": 0.6 / sigma},
    "denoise_tv_chambolle": lambda sigma: {"weight": 0.7 * sigma},
    "denoise_wavelet": lambda sigma: {"sigma": sigma},
}
_PREDICTIONS = ("epsilon", "sample", "v_prediction")
# guided-diffusion's names for what a network predicts.
_GUIDED = {"EPSILON": "epsilon", "START_X": "sample"}


def _unwrapped(function: Any) -> Any:
    return _unwrapped(function.func) if isinstance(function, functools.partial) else function


def is_from_skimage(function: object) -> bool:
    """Whether it is a function of scikit-image, perhaps with some arguments fixed."""
    return str(getattr(_unwrapped(function), "__module__", "")).startswith("skimage.")


@dataclass(frozen=True)
class _Adapter:
    function: Callable[..., Any]
    name: str
    strength: float

    def _frame(self, planes: Any, sigma: float) -> Any:
        # A diverged frame has to reach the solver's own check, which these functions would preempt.
        if not (np.isfinite(planes).all() and sigma > 0):
            return planes
        arguments = _ARGUMENTS[self.name](self.strength * sigma)
        if len(planes) == 1:
            return self.function(planes[0], **arguments).reshape(planes.shape)
        pixels = np.ascontiguousarray(np.moveaxis(planes, 0, -1))
        return np.moveaxis(self.function(pixels, channel_axis=-1, **arguments), -1, 0)

    def __call__(self, image: Tensor, sigma: Tensor) -> Tensor:
        frames = map(self._frame, image.cpu().numpy(), sigma.tolist())
        return torch.from_numpy(np.stack(list(frames))).to(image)


# Pickles know the class by its first name.
ScikitImage = _Adapter


def from_skimage(
    function: Callable[..., Any], strength: float = 1.0
) -> Callable[[Tensor, Tensor], Tensor]:
    """A denoiser from `skimage.restoration`, set for `strength` times the noise's SD.

    The Solver does this itself when given such a function. Fix its other arguments with
    `functools.partial`.
    """
    name = getattr(_unwrapped(function), "__name__", repr(function))
    if name not in _ARGUMENTS:
        raise ValueError(
            f"how to set the strength of {name} is not known; choose from {list(_ARGUMENTS)}, or "
            "wrap it in a function (image, sigma) -> image"
        )
    if not 0 < strength < np.inf:
        raise ValueError(f"strength must be positive and finite, not {strength!r}")
    return _Adapter(function, name, strength)


@dataclass(frozen=True, eq=False)
class _Rescaled:
    model: Callable[..., Any]
    # For each step: the SD of the noise on a clean image in -1..1, and the model's time.
    spreads: Tensor
    times: Tensor
    prediction: str

    def __call__(self, image: Tensor, sigma: Tensor) -> Tensor:
        centred = 2 * image - 1
        wanted = 2 * sigma
        spreads = self.spreads.to(image)
        steps = (spreads.log() - wanted.clamp(min=1e-30).log()[:, None]).abs().argmin(1)
        spread = spreads[steps].view(-1, 1, 1, 1)
        signal = (1 + spread.square()).rsqrt()
        output = self.model(signal * centred, self.times.to(image.device)[steps])
        output = output[0] if isinstance(output, tuple) else getattr(output, "sample", output)
        # A model that learns its variance gives that as further channels.
        output = output[:, : image.shape[1]]
        if self.prediction == "epsilon":
            noise = spread * output
        elif self.prediction == "sample":
            noise = centred - output
        else:
            noise = centred - signal * (signal * centred - spread * output)
        # Below the first step's noise, Tweedie's formula scales the correction by the variance.
        share = (wanted.view_as(spread) / spreads.min()).square().clamp(max=1)
        denoised: Tensor = image - share * noise / 2
        return denoised


def from_ddpm(
    model: Callable[..., Any], schedule: Any = None
) -> Callable[[Tensor, Tensor], Tensor]:
    """The denoiser E[x0 | xt] of a DDPM for images in -1..1, at the step whose noise is nearest.

    Such a model knows brightness, so give the solver a `data_range`.

    Args:
        model: `model(xt, t)`, returning a tensor, or an object with `.sample` as in diffusers.
        schedule: a diffusers scheduler, a guided-diffusion `GaussianDiffusion`, or the cumulative
            products of alpha for a noise predictor. By default, the 1,000 linear steps of Ho et al.
    """
    if schedule is None:
        schedule = (1 - torch.linspace(1e-4, 0.02, 1000, dtype=torch.float64)).cumprod(0)
    alphas = to_real(getattr(schedule, "alphas_cumprod", schedule), "schedule").double().cpu()
    if alphas.ndim != 1 or not (alphas[0] < 1 and alphas[-1] >= 0 and (alphas.diff() < 0).all()):
        raise ValueError("schedule must fall from below 1 towards 0; pass cumprod(1 - betas)")
    times = torch.as_tensor(getattr(schedule, "timestep_map", range(len(alphas))), device="cpu")
    if getattr(schedule, "rescale_timesteps", False):
        times = times.float() * (1000 / getattr(schedule, "original_num_steps", len(alphas)))
    prediction = getattr(getattr(schedule, "config", None), "prediction_type", "epsilon")
    if hasattr(schedule, "model_mean_type"):
        prediction = _GUIDED.get(name := schedule.model_mean_type.name, name)
    if prediction not in _PREDICTIONS:
        raise ValueError(f"the model predicts {prediction!r}; it must be one of {_PREDICTIONS}")
    return _Rescaled(model, (1 / alphas - 1).sqrt(), times, prediction)
