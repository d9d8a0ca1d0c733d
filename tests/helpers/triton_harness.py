"""Run Triton's kernels on a CPU, compile them for GPUs, and record steps as a CUDA graph would."""

import contextlib
import functools
import importlib.util
from collections import Counter
from typing import NamedTuple
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from fastecpr._base._recording import Recorder

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")


class Call(NamedTuple):
    function: object
    arguments: tuple
    keywords: dict
    result: object
    is_triton: bool


@contextlib.contextmanager
def launches_to(handler):
    """Send each `program[grid](*arguments)` to `handler(program, grid, arguments)` instead."""
    from fastecpr.kernels._gpu import _steps as _triton

    class Program:
        def __init__(self, real):
            self.real, self.fn = real, real.fn

        def __hash__(self):
            return id(self.real)

        def __eq__(self, other):
            return self.real is getattr(other, "real", None)

        def __getitem__(self, grid):
            return lambda *arguments, **_: handler(self.real, grid, arguments)

    launch = _triton.launch
    with mock.patch.object(_triton, "launch", lambda real, *rest: launch(Program(real), *rest)):
        yield


class Tape(TorchDispatchMode):
    """A step's operations with their tensors and constants fixed, and none of its Python.

    Like a CUDA graph, it can only do the same things again at the same addresses.
    """

    def __init__(self, step, run_programs=True):
        super().__init__()
        self.calls = []

        def launch(program, grid, arguments):
            self.calls.append(Call(program[grid], arguments, {}, program, True))
            if run_programs:
                with _disable_current_modes():
                    program[grid](*arguments)

        with launches_to(launch), self:
            self.made = step()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        assert function is not torch.ops.aten._local_scalar_dense.default, "read on the host"
        result = function(*arguments, **(keywords or {}))
        self.calls.append(Call(function, arguments, keywords or {}, result, False))
        return result

    def work(self):
        """The calls that launch something: not views, and not allocations."""
        return [
            call
            for call in self.calls
            if call.is_triton or not (call.function.is_view or "empty" in str(call.function))
        ]

    def triton_launches(self):
        return Counter(call.result.fn.__name__ for call in self.calls if call.is_triton)

    def replay(self):
        for call in self.work():
            fresh = call.function(*call.arguments, **call.keywords)
            if not call.is_triton:
                for old, new in zip(tree_leaves(call.result), tree_leaves(fresh), strict=True):
                    if old is not new:
                        old.copy_(new)
        return self.made


class TapeRecorder(Recorder):
    """Stands in for the CUDA recorder, so that a whole solve runs on replays."""

    def __init__(self):
        super().__init__(torch.device("cpu"), records=True)
        self.tapes = []

    def _record(self, function):
        self.tapes.append(Tape(function))
        return self.tapes[-1], self.tapes[-1].made


@functools.cache
def _binder(program, capability):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import make_backend
    from triton.runtime.jit import create_function_from_signature

    backend = make_backend(GPUTarget("cuda", capability, 32))
    return backend, create_function_from_signature(program.signature, program.params, backend)


def specialisation(program, arguments):
    """What Triton's launcher tells apart. It compiles and loads the program anew for each."""
    return program.fn.__name__, tuple(_binder(program, 80)[1](*arguments)[1])


def compile_for(program, arguments, capability):
    """Compile with the types and specialisations that Triton's own launcher would derive."""
    import triton
    from triton.compiler import ASTSource

    backend, binder = _binder(program, capability)
    arguments = tree_map_only(torch.Tensor, torch.Tensor.cpu, arguments)
    bound, kinds, options = binder(*arguments, enable_fp_fusion=True)
    options, signature, constants, attributes = program._pack_args(
        backend, {"enable_fp_fusion": True}, bound, kinds, options
    )
    source = ASTSource(program, signature, constants, attributes)
    return triton.compile(source, target=backend.target, options=options.__dict__)
