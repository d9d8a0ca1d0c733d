"""Turn a function of real tensors into a module that PyTorch's ONNX exporter can take.

A solve writes to buffers, works on complex numbers, and computes much that no input changes. ONNX
has neither of the first two. So the function runs once without mutation, and each operation on
what comes of its inputs is noted; all else is a constant. The module repeats the operations that
the result needs, with each complex tensor as two real ones.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

aten = torch.ops.aten
# These use only their argument's shape and type.
_BLANKS = {
    "new_empty",
    "new_zeros",
    "new_ones",
    "new_full",
    "empty_like",
    "zeros_like",
    "ones_like",
    "zero",
}
_COPIES = {"alias", "clone", "detach", "lift_fresh", "lift_fresh_copy"}
# These act on a real and an imaginary part alike.
_ON_EACH_PART = {
    *("reshape", "expand", "squeeze", "unsqueeze", "permute", "transpose", "t"),
    *("slice", "select", "slice_scatter", "select_scatter", "index", "index_select", "index_put"),
    *("cat", "stack", "unbind", "split", "split_with_sizes", "flip", "roll", "repeat"),
    *("add", "sub", "neg", "sum", "mean", "where", "constant_pad_nd", "lerp"),
}
_PRODUCTS = {"mul", "mm", "bmm", "mv"}


@dataclass(eq=False)
class _Node:
    """The result of an operation on nodes and constants; an input has none."""

    operation: Any = None
    arguments: tuple[Any, ...] = ()
    keywords: Any = None


def _name(operation: Any) -> str:
    return str(getattr(operation, "overloadpacket", operation).__name__)


def _is_all(value: Any, number: float) -> bool:
    return not isinstance(value, _Node) and bool((torch.as_tensor(value) == number).all())


def _alike(first: Any, second: Tensor) -> bool:
    return isinstance(first, Tensor) and (first.shape, first.dtype) == (second.shape, second.dtype)


def _cast(source: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return source.to(dtype).expand(*shape)


def _item(values: Sequence[Tensor], index: int) -> Tensor:
    return values[index]


class _Recording(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        # The tensors are kept too, so that no other takes their identity.
        self._known: dict[int, tuple[Tensor, Any]] = {id(x): (x, _Node()) for x in inputs}
        self.nodes = [node for _, node in self._known.values()]

    def meaning(self, value: Any) -> Any:
        """Return a tensor's node, or else the constant."""
        return self._known.get(id(value), (None, value))[1]

    def _shortcut(self, name: str, given: Any, known: Any, made: Tensor) -> Any:
        """Return an earlier node or a constant that the result equals, if there is one."""
        if name in _BLANKS or (name == "mul" and any(_is_all(each, 0) for each in known)):
            return made if "one" in name or "full" in name else torch.zeros_like(made)
        if name == "select":
            whole, *place = known
            # The solve keeps its scalars as columns of one table, which is written again and again.
            while (
                getattr(whole, "operation", None) is aten.select_scatter.default
                and whole.arguments[2] == place[0]
                and min(place[1], whole.arguments[3]) >= 0
            ):
                if whole.arguments[3] == place[1]:
                    return whole.arguments[1]
                whole = whole.arguments[0]
            return (
                self._node(aten.select.int, (whole, *place), {})
                if isinstance(whole, _Node)
                else made
            )
        same = None
        if name in _COPIES or name in ("view", "expand", "slice"):
            same = 0
        elif name == "copy":
            if not isinstance(known[1], _Node):
                return made
            same = 1
        elif name in ("mul", "add"):
            same = next((1 - at for at in (0, 1) if _is_all(known[at], name == "mul")), None)
        elif name == "where":
            same = next((2 - flag for flag in (0, 1) if _is_all(known[0], flag)), None)
            if same is not None and not isinstance(known[same], _Node):
                return made
        if same is not None and _alike(given[same], made):
            return known[same]
        return self._node(_cast, (known[1], made.shape, made.dtype), {}) if name == "copy" else None

    def _node(self, operation: Any, arguments: tuple[Any, ...], keywords: Any) -> _Node:
        # A copy that was left out may have made its tensor contiguous.
        operation = (
            aten.reshape.default if _name(operation) in ("view", "_unsafe_view") else operation
        )
        self.nodes.append(node := _Node(operation, arguments, keywords))
        return node

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        made, name = function(*args, **(kwargs or {})), _name(function)
        known, keywords = tree_map_only(Tensor, self.meaning, (args, kwargs or {}))
        if not any(isinstance(each, _Node) for each in tree_leaves((known, keywords))):
            return made
        if not isinstance(made, Tensor | list | tuple) or name in ("nonzero", "masked_select"):
            raise ValueError(f"it reads a value on the host, by {name}")
        if not isinstance(made, Tensor):
            whole = self._node(function, known, keywords)
            self._known |= {
                id(x): (x, self._node(_item, (whole, at), {})) for at, x in enumerate(made)
            }
            return made
        if name == "clamp" and made.is_floating_point():
            # The exporter fails on bounds of which only one is an integer.
            known = tree_map_only(int, float, known)
        meaning = None if "alpha" in keywords else self._shortcut(name, args, known, made)
        self._known[id(made)] = (
            made,
            self._node(function, known, keywords) if meaning is None else meaning,
        )
        return made


@dataclass(frozen=True)
class _Complex:
    real: Any
    imag: Any


def _parts(value: Any) -> _Complex:
    if isinstance(value, _Complex):
        return value
    if isinstance(value, Tensor) and not value.is_complex():
        return _Complex(value, torch.zeros_like(value))
    return _Complex(value.real, value.imag)


def _product(multiply: Any, first: Any, second: Any) -> _Complex:
    if not isinstance(second, _Complex):
        return _Complex(multiply(first.real, second), multiply(first.imag, second))
    if not isinstance(first, _Complex):
        return _Complex(multiply(first, second.real), multiply(first, second.imag))
    return _Complex(
        multiply(first.real, second.real) - multiply(first.imag, second.imag),
        multiply(first.real, second.imag) + multiply(first.imag, second.real),
    )


def _quotient(first: Any, second: Any) -> _Complex:
    if isinstance(second, _Complex):
        first = _product(torch.mul, first, _Complex(second.real, -second.imag))
        second = second.real**2 + second.imag**2
    return _Complex(first.real / second, first.imag / second)


def _fft(z: _Complex, axes: Sequence[int], norm: int, is_forward: bool) -> _Complex:
    field = torch.view_as_complex(torch.stack([z.real, z.imag], -1))
    return _Complex(*torch.view_as_real(aten._fft_c2c(field, axes, norm, is_forward)).unbind(-1))


def _fft_of_real(x: Tensor, axes: Sequence[int], norm: int, is_half: bool) -> _Complex:
    z, count = _fft(_parts(x), axes, norm, True), x.shape[axes[-1]]
    count = count // 2 + 1 if is_half else count
    return _Complex(*(each.narrow(axes[-1], 0, count) for each in (z.real, z.imag)))


def _fft_to_real(z: _Complex, axes: Sequence[int], norm: int, side: int) -> Tensor:
    """Each column counts for its missing opposite too, unless it is its own."""
    axis, given = axes[-1] % z.real.ndim, z.real.shape[axes[-1]]
    counts = torch.tensor([2.0 - (2 * at % side == 0) for at in range(given)])
    counts = counts.view(-1, *[1] * (z.real.ndim - 1 - axis))
    margins = [0, 0] * (counts.ndim - 1) + [0, side - given]
    whole = (nn.functional.pad(each * counts, margins) for each in (z.real, z.imag))
    real: Tensor = _fft(_Complex(*whole), axes, norm, False).real
    return real


def _to(value: Any, *shape: Any, dtype: torch.dtype | None = None, **_: Any) -> Any:
    z, dtype = _parts(value), shape[1] if shape else dtype or torch.complex64
    real, imag = (
        _cast(x, shape[0] if shape else x.shape, dtype.to_real()) for x in (z.real, z.imag)
    )
    return _Complex(real, imag) if dtype.is_complex else real


def _polar(size: Tensor, angle: Tensor) -> _Complex:
    return _Complex(size * angle.cos(), size * angle.sin())


_RULES: dict[str, Callable[..., Any]] = {
    "complex": lambda real, imag: _Complex(*torch.broadcast_tensors(real, imag)),
    "polar": _polar,
    "view_as_real": lambda z: torch.stack([z.real, z.imag], -1),
    "view_as_complex": lambda x: _Complex(*x.unbind(-1)),
    **dict.fromkeys(
        ("_conj", "_conj_physical", "conj_physical"), lambda z: _Complex(z.real, -z.imag)
    ),
    **dict.fromkeys(("_cast", "_to_copy"), _to),
    "abs": lambda z: (z.real**2 + z.imag**2).sqrt(),
    "angle": lambda z: torch.atan2(z.imag, z.real),
    "exp": lambda z: _polar(z.real.exp(), z.imag),
    "div": _quotient,
    "_fft_c2c": _fft,
    "_fft_r2c": _fft_of_real,
    "_fft_c2r": _fft_to_real,
}


def _on_reals(operation: Any, arguments: Any, keywords: Any) -> Any:
    """Apply an operation to arguments among which a complex one is a `_Complex`."""
    name, leaves = _name(operation), tree_leaves((arguments, keywords))
    is_complex = any(
        isinstance(x, _Complex) or x in (torch.complex64, torch.complex128)
        for x in leaves
        if not isinstance(x, Tensor)
    )
    if name == "_item" or not (
        is_complex or name in ("complex", "polar", "view_as_complex", "_fft_r2c")
    ):
        return operation(*arguments, **keywords)
    if name in _PRODUCTS:
        return _product(torch.mul if name == "mul" else operation, *arguments)
    if name in _RULES:
        return _RULES[name](*arguments, **keywords)
    if name not in _ON_EACH_PART:
        raise ValueError(f"ONNX has no complex {name}")

    def part(name_of_part: str) -> Any:
        def of(value: Any) -> Any:
            is_number = isinstance(value, Tensor) and value.is_floating_point()
            is_number |= name in ("add", "sub") and isinstance(value, int | float)
            return (
                getattr(_parts(value), name_of_part)
                if is_number or isinstance(value, _Complex)
                else value
            )

        return operation(*tree_map(of, arguments), **keywords)

    return tree_map(_Complex, part("real"), part("imag"))


class Traced(nn.Module):
    """Computes what `function` does of tensors like these `inputs`, and returns one real tensor."""

    def __init__(self, function: Callable[..., Tensor], inputs: Sequence[Tensor]) -> None:
        super().__init__()
        with torch.no_grad():
            # The first run fills the function's caches, which must not keep the tracer's tensors.
            function(*inputs)
            with _Recording(inputs) as recording:
                last = recording.meaning(torch.func.functionalize(function)(*inputs))
        self._constants: dict[Any, Tensor] = {}
        needed, self._steps = {last}, list[_Node]()
        for node in reversed(recording.nodes[len(inputs) :]):
            if node in needed:
                node.arguments, node.keywords = tree_map(
                    self._constant, (node.arguments, node.keywords)
                )
                needed.update(x for x in tree_leaves(node.arguments) if isinstance(x, _Node))
                self._steps.insert(0, node)
        self._inputs = recording.nodes[: len(inputs)]

    def _constant(self, value: Any) -> Any:
        if isinstance(value, complex):
            return _Complex(value.real, value.imag)
        if isinstance(value, Tensor) and value.is_complex():
            value = value.resolve_conj()
            return _Complex(self._constant(value.real), self._constant(value.imag))
        if not isinstance(value, Tensor):
            return value
        # A network's weights, and a table that each step copies, are to be stored once.
        key = value.shape, value.dtype, value.detach().contiguous().numpy().tobytes()
        return self._constants.setdefault(key, value.detach().contiguous())

    def forward(self, *inputs: Tensor) -> Tensor:
        values: dict[_Node, Any] = dict(zip(self._inputs, inputs, strict=True))
        for node in self._steps:
            given = tree_map_only(_Node, values.__getitem__, (node.arguments, node.keywords))
            first = node.arguments[0]
            if (
                node.operation is aten.select.int
                and _name(first.operation or _item) == "view_as_real"
                and node.arguments[1] in (-1, given[0][0].ndim - 1)
            ):
                z = values[first.arguments[0]]
                values[node] = (z.real, z.imag)[node.arguments[2]]
            else:
                values[node] = _on_reals(node.operation, *given)
        made: Tensor = values[self._steps[-1]]
        return made
