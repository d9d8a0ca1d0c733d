"""Keep a user's denoiser from carrying one call's state into the next.

An iterative denoiser may begin from its last answer. Our inputs are mirrored from call to call, and
begin with a warm-up on zeros, so that answer is a bad start, and the image would depend on it.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fastecpr.denoisers._contract import Function


def _stores(owner: Any, seen: set[int]) -> Iterator[dict[str, Any]]:
    """Yield the attributes of a callable, and of the callables that it is made of."""
    if id(owner) in seen or isinstance(owner, type):
        return
    seen.add(id(owner))
    parts = [getattr(owner, "__self__", None)] * hasattr(owner, "__func__")
    attributes = getattr(owner, "__dict__", None)
    if isinstance(attributes, dict):
        yield attributes
        parts += filter(callable, attributes.values())
    if isinstance(owner, nn.Module):
        yield owner._buffers
        parts += owner.children()
    if isinstance(owner, functools.partial):
        parts += filter(callable, (owner.func, *owner.args, *owner.keywords.values()))
    for cell in getattr(owner, "__closure__", None) or ():
        with contextlib.suppress(ValueError):
            parts += filter(callable, [cell.cell_contents])
    if code := getattr(owner, "__code__", None):
        named = map(owner.__globals__.get, code.co_names)
        parts += [each for each in named if isinstance(each, nn.Module)]
    for part in parts:
        yield from _stores(part, seen)


def _holds_arrays(value: Any) -> bool:
    values = value if isinstance(value, tuple | list) else [value]
    return any(isinstance(each, Tensor | np.ndarray) for each in values)


class Forgetful:
    """Calls a denoiser, and then puts its arrays and flags back, if its answer depends on them.

    That is tried once, if one of the first two calls changes an array. The first may be on zeros.
    """

    def __init__(self, function: Function) -> None:
        self._function, self._stores = function, list(_stores(function, set()))
        self._remembers: bool | None = None
        self._was_called = False

    @contextlib.contextmanager
    def _watching(self, restores: bool) -> Iterator[list[bool]]:
        """Yield a list that has, after the block, a true entry if an array was changed."""
        before = [dict(store) for store in self._stores]
        arrays = [x for store in before for x in store.values() if isinstance(x, Tensor)]
        copies = [(x, x.detach().clone()) for x in arrays if not x.requires_grad]
        yield (changes := list[bool]())
        for array, copy in copies:
            changes.append(not torch.equal(array.nan_to_num(), copy.nan_to_num()))
            if restores and changes[-1]:
                array.copy_(copy)
        for store, old in zip(self._stores, before, strict=True):
            for name, value in list(store.items()):
                is_state = isinstance(value, bool) or _holds_arrays(value)
                if is_state and value is not old.get(name):
                    changes.append(not isinstance(value, bool))
                    if restores and name in old:
                        store[name] = old[name]
                    elif restores:
                        del store[name]

    def _depends_on_its_past(self, image: Tensor, sigma: Tensor) -> bool:
        ramp = torch.linspace(0, 1, image.numel(), dtype=image.dtype, device=image.device)
        first, answers = (ramp * 1000).sin().abs().view_as(image), []
        for before in ([], [first.flip(-1)]):
            with self._watching(restores=True), torch.no_grad():
                *_, last = (self._function(x.clone(), 0 * sigma + 0.1) for x in (*before, first))
                answers.append(torch.as_tensor(last).clone())
        return not torch.allclose(answers[0], answers[1], atol=1e-6)

    def __call__(self, image: Tensor, sigma: Tensor) -> Any:
        if self._remembers is False:
            return self._function(image, sigma)
        with self._watching(restores=True) as changes:
            answer = self._function(image, sigma)
            # The answer may be the very array that is put back.
            answer = answer.clone() if isinstance(answer, Tensor) else answer
        if self._remembers is None and any(changes):
            self._remembers = self._depends_on_its_past(image, sigma)
        elif self._remembers is None and self._was_called:
            self._remembers = False
        self._was_called = True
        return answer
