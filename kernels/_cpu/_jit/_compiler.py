"""Compile a kernel at its first call, and call it on tensors."""

from __future__ import annotations

import ctypes
import functools
import logging
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import llvmlite
from llvmlite import binding as llvm
from torch import Tensor

from . import _cache, _text
from ._flow import define, parameter_types, variant_name

# Numba's variables, which choose another CPU's instructions.
_CPU = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
_FEATURES = os.environ.get(
    "NUMBA_CPU_FEATURES",
    "" if "NUMBA_CPU_NAME" in os.environ else llvm.get_host_cpu_features().flatten(),
)
# Whether a vector is one register, of which there are then 32.
WIDE = "+avx512f" in _FEATURES

_log = logging.getLogger("fastecpr.compiler")
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit a compilation that is half done.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def _new_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    # As MCJIT needs on x86; see llvmlite's notes on relocation.
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(_CPU, _FEATURES, reloc=relocation, jit=True)


@functools.cache
def _engine() -> Any:
    """It holds the code of every kernel that was loaded, until the process ends."""
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_machine())


def _compile(function: Callable[..., None], fixed: dict[str, Hashable]) -> bytes:
    _text.definitions.clear()
    define(function, fixed)
    module = llvm.parse_assembly("\n".join(_text.definitions.values()))
    machine = _new_machine()
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    # The code is vectorised and unrolled as it is written, so few passes are needed.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return bytes(machine.emit_object(module))


class Kernel:
    """Takes a contiguous CPU tensor for each pointer, and an int for each `Value`.

    Keyword arguments are plain Python values, and each set of them is compiled apart. A call
    releases the GIL.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._variants: dict[Hashable, Callable[..., int]] = {}

    @functools.cached_property
    def _dtypes(self) -> list[Any]:
        return [getattr(kind, "dtypes", None) for kind in parameter_types(self._function)]

    def _load(self, fixed: dict[str, Hashable]) -> Callable[..., int]:
        name = variant_name(self._function, fixed)
        key = f"{name} {llvmlite.__version__} {llvm.get_process_triple()} {_CPU} {_FEATURES}"
        with _lock:
            engine = _engine()
            if not engine.get_function_address(name):
                if (code := _cache.load(key)) is None:
                    _log.info("compiling %s", name)
                    _cache.store(key, code := _compile(self._function, fixed))
                engine.add_object_file(llvm.ObjectFileRef.from_data(code))
                engine.finalize_object()
            address = engine.get_function_address(name)
        return ctypes.CFUNCTYPE(*[ctypes.c_int64] * (1 + len(self._dtypes)))(address)

    def __call__(self, *arguments: Any, **fixed: Hashable) -> int:
        if (compiled := self._variants.get(key := tuple(fixed.items()))) is None:
            compiled = self._variants[key] = self._load(fixed)
        pairs = zip(arguments, self._dtypes, strict=True)
        return compiled(*[_address(each, dtypes) if dtypes else each for each, dtypes in pairs])


def _address(tensor: Tensor, dtypes: tuple[Any, ...]) -> int:
    is_plain = tensor.is_cpu and tensor.is_contiguous() and not tensor.is_conj()
    if not (is_plain and tensor.dtype in dtypes):
        raise TypeError(f"a kernel needs a contiguous CPU tensor of {dtypes[0]} here")
    return tensor.data_ptr()


def kernel(function: Callable[..., None]) -> Kernel:
    """A decorator. Each positional parameter is annotated as a `Value` or as a kind of pointer."""
    return Kernel(function)
