"""Compile a kernel at its first call, and call it on tensors."""

from __future__ import annotations

import ctypes
import functools
import logging
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import llvmlite
import torch
from llvmlite import binding as llvm

from . import _cache, _text
from ._flow import define, parameter_types, variant_name


def _chosen(name: str) -> str | None:
    """These variables choose another CPU's instructions. NUMBA_ is their earlier prefix."""
    return os.environ.get(f"FASTECPR_CPU_{name}", os.environ.get(f"NUMBA_CPU_{name}"))


def usable_features(triple: str, features: str) -> str:
    """A CPU's name implies SVE even where a virtual machine hides it, and no kernel needs it."""
    is_arm = triple.startswith(("aarch64", "arm64"))
    return ",".join(filter(None, (features, "-sve,-sve2" * is_arm)))


_CPU = _chosen("NAME") or llvm.get_host_cpu_name()
_OWN_FEATURES = "" if _chosen("NAME") else llvm.get_host_cpu_features().flatten()
_FEATURES = _OWN_FEATURES if _chosen("FEATURES") is None else str(_chosen("FEATURES"))
_FEATURES = usable_features(llvm.get_process_triple(), _FEATURES)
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


def _optimised(machine: Any) -> Any:
    """The module that has been written."""
    module = llvm.parse_assembly("\n".join(_text.definitions.values()))
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    # The code is vectorised and unrolled as it is written, so few passes are needed.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module


def _compile() -> bytes:
    machine = _new_machine()
    return bytes(machine.emit_object(_optimised(machine)))


class _Variant(NamedTuple):
    address: int
    call: Callable[..., None]


class Kernel:
    """Takes a contiguous CPU tensor for each pointer, and an int for each `Value`.

    Keyword arguments are plain Python values, and each set of them is compiled apart. A call
    releases the GIL.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._variants: dict[Hashable, _Variant] = {}

    def _parameter_types(self) -> list[Any]:
        return parameter_types(self._function)

    @functools.cached_property
    def _dtypes(self) -> list[torch.dtype | None]:
        return [getattr(kind, "dtype", None) for kind in self._parameter_types()]

    def _define(self, name: str, fixed: dict[str, Hashable]) -> None:
        define(name, self._function, fixed)

    def _load(self, fixed: dict[str, Hashable]) -> int:
        name = variant_name(self._function, fixed)
        key = f"{name} {llvmlite.__version__} {llvm.get_process_triple()} {_CPU} {_FEATURES}"
        with _lock:
            engine = _engine()
            if not engine.get_function_address(name):
                if (code := _cache.load(key)) is None:
                    _log.info("compiling %s", name)
                    _text.definitions.clear()
                    self._define(name, fixed)
                    _cache.store(key, code := _compile())
                engine.add_object_file(llvm.ObjectFileRef.from_data(code))
                engine.finalize_object()
            return int(engine.get_function_address(name))

    def variant(self, fixed: dict[str, Hashable]) -> _Variant:
        """Its compiled form, which takes integers alone."""
        if (key := tuple(fixed.items())) not in self._variants:
            signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(self._dtypes))
            address = self._load(fixed)
            self._variants[key] = _Variant(address, signature(address))
        return self._variants[key]

    def _integers(self, arguments: Sequence[Any]) -> list[int]:
        integers = list(arguments)
        if len(integers) != len(self._dtypes):
            raise TypeError(f"{self._function.__name__} takes {len(self._dtypes)} arguments")
        for place, dtype in self._pointers:
            tensor = integers[place]
            is_plain = tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous()
            if not is_plain or (dtype.is_complex and tensor.is_conj()):
                raise TypeError(f"a kernel needs a contiguous CPU tensor of {dtype} here")
            integers[place] = tensor.data_ptr()
        return integers

    @functools.cached_property
    def _pointers(self) -> list[tuple[int, torch.dtype]]:
        return [(place, dtype) for place, dtype in enumerate(self._dtypes) if dtype]

    def __call__(self, *arguments: Any, **fixed: Hashable) -> None:
        self.variant(fixed).call(*self._integers(arguments))


def callee(function: Callable[..., None]) -> Kernel:
    """A decorator for a function with a plain C signature, which compiled code may call."""
    return Kernel(function)
