"""A network's convolutions in the forms that train fastest on one CPU core."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from fastecpr.denoisers._network import SLOPE, STRIDE, Residual, UNet
from fastecpr.kernels._convolutions._layers import TILE
from fastecpr.kernels._convolutions._training import convolve, weight_gradient
from fastecpr.kernels._cpu._jit import LANES

# A patch's side must be a multiple of this, so that the coarsest level holds whole tiles.
PATCH_STEP = STRIDE * TILE


def _channels_last(features: Tensor) -> Tensor:
    return features.permute(0, 2, 3, 1).contiguous()


def _adjoint(weight: Tensor) -> Tensor:
    return weight.flip(2, 3).transpose(0, 1)


def _gradients(source: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Of a convolution's weight and bias."""
    return weight_gradient(source, gradient), gradient.flatten(0, 1).sum(0).sum(0)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        context.save_for_backward(features, weight)
        return convolve(features, weight, bias)

    @staticmethod
    def backward(context: Any, *given: Tensor) -> tuple[Tensor, ...]:
        (features, weight), gradient = context.saved_tensors, given[0].contiguous()
        return convolve(gradient, _adjoint(weight)), *_gradients(features, gradient)


class _Block(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, features: Tensor, *parameters: Tensor) -> Tensor:
        first, first_bias, second, second_bias = parameters
        hidden = convolve(features, first, first_bias, slope=SLOPE)
        context.save_for_backward(features, hidden, first, second)
        return convolve(hidden, second, second_bias, plus=features)

    @staticmethod
    def backward(context: Any, *given: Tensor) -> tuple[Tensor, ...]:
        (features, hidden, first, second), outer = context.saved_tensors, given[0].contiguous()
        inner = convolve(outer, _adjoint(second), slope=SLOPE, sign=hidden)
        through = convolve(inner, _adjoint(first), plus=outer)
        return through, *_gradients(features, inner), *_gradients(hidden, outer)


class _CompiledResidual(nn.Module):
    def __init__(self, block: Residual) -> None:
        super().__init__()
        self.first, self.second = block.first, block.second

    def forward(self, features: Tensor) -> Tensor:
        result: Tensor = _Block.apply(_channels_last(features), *self.parameters())  # type: ignore[no-untyped-call]
        return result.permute(0, 3, 1, 2)


class _CompiledTail(nn.Module):
    """Its few outputs are padded to a whole vector."""

    def __init__(self, convolution: nn.Module) -> None:
        super().__init__()
        self.weight, self.bias = convolution.parameters()

    def forward(self, features: Tensor) -> Tensor:
        more = -len(self.bias) % LANES
        weight = functional.pad(self.weight, (0, 0, 0, 0, 0, 0, 0, more))
        bias = functional.pad(self.bias, (0, more))
        result: Tensor = _Convolution.apply(_channels_last(features), weight, bias)  # type: ignore[no-untyped-call]
        return result[..., : len(self.bias)].permute(0, 3, 1, 2)


class _Down(nn.Module):
    """A 2x2 convolution of stride 2, as one product of matrices."""

    def __init__(self, convolution: nn.Module) -> None:
        super().__init__()
        self.weight, self.bias = convolution.parameters()

    def forward(self, features: Tensor) -> Tensor:
        frames, _, height, width = features.shape
        cells = _channels_last(features).view(frames, height // 2, 2, width // 2, -1)
        inputs, weight = cells.transpose(2, 3).flatten(3), _channels_last(self.weight).flatten(1)
        return functional.linear(inputs, weight, self.bias).permute(0, 3, 1, 2)


class _Up(nn.Module):
    """A 1x1 convolution and the pixel shuffle after it, as one product of matrices."""

    def __init__(self, convolution: nn.Module) -> None:
        super().__init__()
        self.weight, self.bias = convolution.parameters()

    def forward(self, features: Tensor) -> Tensor:
        frames, channels, height, width = features.shape
        weight = self.weight.view(-1, 4, channels).transpose(0, 1).flatten(0, 1)
        bias = self.bias.view(-1, 4).T.flatten()
        cells: Tensor = functional.linear(_channels_last(features), weight, bias).unflatten(
            3, (2, -1)
        )
        return cells.transpose(2, 3).reshape(frames, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


def compiled(plain: nn.Module) -> nn.Module:
    """A twin that shares the parameters. Its images' sides must be multiples of PATCH_STEP."""
    plain.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    network = copy.deepcopy(plain, {id(parameter): parameter for parameter in plain.parameters()})
    for parent in list(network.modules()):
        if isinstance(parent, UNet):
            parent.tail[0] = _CompiledTail(parent.tail[0])
            for name in ("down_middle", "down_coarse"):
                setattr(parent, name, _Down(getattr(parent, name)))
            for name in ("up_middle", "up_fine"):
                setattr(parent, name, nn.Sequential(_Up(getattr(parent, name)[0])))
        for name, child in parent.named_children():
            if isinstance(child, Residual):
                setattr(parent, name, _CompiledResidual(child))
    return network
