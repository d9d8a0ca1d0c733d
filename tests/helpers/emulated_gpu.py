"""A second device for PyTorch, made of CPU memory that is marked as being on "cuda".

It has CUDA's rules, and none of its arithmetic: operations may not mix devices, the host may not
read or wait during a capture, no Triton program may be compiled in one, a capture runs nothing,
and a replay knows only addresses.
"""

import contextlib
import functools
import itertools
import threading
import weakref
from collections import Counter
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from triton_harness import launches_to, specialisation

from fastecpr.denoisers import _llvm_runtime
from fastecpr.kernels._cpu import _steps as cpu_kernels
from fastecpr.kernels._interface import Kernels

CPU = torch.device("cpu")
aten = torch.ops.aten
# Their result's size, or a check, needs a value from the device.
WAITING = {"nonzero", "masked_select", "unique", "_unique2", "unique_dim", "bincount", "equal"}
WAITING |= {"_local_scalar_dense", "_linalg_check_errors"}
# A launch has at least so many programs, if each would else take more than so many values.
_LEAST_GRID, _MOST_FOR_A_PROGRAM = 32, 1 << 17
# These ask what a tensor is like, and neither touch its values nor make another.
QUERIES = {
    "numel",
    "size",
    "dim",
    "stride",
    "data_ptr",
    "storage_offset",
    "element_size",
    "__len__",
}
QUERIES |= {"untyped_storage", "is_contiguous", "is_complex", "is_floating_point", "is_conj"}
FROM_HOST = {"tensor", "as_tensor", "new_tensor"}
# A GPU takes the other steps from the PyTorch reference.
KERNELS = [
    name
    for name in vars(cpu_kernels)
    if name[0] != "_"
    and hasattr(Kernels, name)
    and name not in ("fused_fourier", "misfit", "on_threads", "add_blocks", "count_draw", "survey")
]


class BrokenRule(BaseException):
    """Not an Exception, so that no handler in the package can take it for something else."""


def device_of(tensor):
    return getattr(tensor.untyped_storage(), "emulated", CPU)


def tensors_in(*values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple, dict)) and value:
            found += tensors_in(*(value.values() if isinstance(value, dict) else value))
    return found


def mapped(function, value):
    """As PyTorch's tree_map, in a fraction of its time."""
    if type(value) is dict:
        return {key: mapped(function, each) for key, each in value.items()}
    if not isinstance(value, (list, tuple)) or isinstance(value, torch.Size):
        return function(value)
    return getattr(value, "_make", type(value))([mapped(function, each) for each in value])


@contextlib.contextmanager
def plainly():
    with torch._C.DisableTorchFunction(), _disable_current_modes():
        yield


class Address:
    """Where a tensor was. It does not keep that memory alive."""

    def __init__(self, tensor):
        self.storage = weakref.ref(tensor.untyped_storage())
        self.layout = tensor.storage_offset(), tensor.shape, tensor.stride()
        self.dtype, self.flags = tensor.dtype, (tensor.is_conj(), tensor.is_neg())

    def tensor(self):
        if (storage := self.storage()) is None:
            raise BrokenRule("a replay uses a buffer that was freed, or allocated anew")
        tensor = torch.empty(0, dtype=self.dtype).set_(storage, *self.layout)
        tensor = tensor.conj() if self.flags[0] else tensor
        return torch._neg_view(tensor) if self.flags[1] else tensor


class Graph:
    def __init__(self, gpu):
        self.gpu, self.calls, self.pool, self.before = gpu, [], {}, {}
        self.plans = gpu.plan_cache.generation

    def note_inputs(self, tensors):
        for storage in (each.untyped_storage() for each in tensors):
            if id(storage) not in self.pool and id(storage) not in self.before:
                self.before[id(storage)] = storage, storage.clone()

    def add(self, function, arguments, keywords, result):
        for storage in (each.untyped_storage() for each in tensors_in(result)):
            if id(storage) not in self.before:
                self.pool[id(storage)] = storage

        def address(value):
            is_there = isinstance(value, torch.Tensor) and (value.ndim or device_of(value) != CPU)
            return (
                Address(value) if is_there and id(value.untyped_storage()) in self.before else value
            )

        if function is None:
            return
        self.calls.append((function, mapped(address, (arguments, keywords, tensors_in(result)))))

    def end(self):
        for storage, content in self.before.values():
            storage.copy_(content)
        self.before.clear()

    def replay(self):
        if self.gpu.graph is not None:
            raise BrokenRule("a graph is launched during a capture")
        if self.plans != self.gpu.plan_cache.generation:
            raise BrokenRule("a replay uses cuFFT plans that were freed")
        self.gpu.queued("replays")
        with plainly():
            for function, given in self.calls:
                arguments, keywords, results = mapped(
                    lambda x: x.tensor() if isinstance(x, Address) else x, given
                )
                for old, new in zip(
                    results, tensors_in(function(*arguments, **keywords)), strict=True
                ):
                    if old.data_ptr() != new.data_ptr():
                        old.copy_(new)

    def __del__(self):
        if self.gpu.captures_under_way:
            self.gpu.faults.append("a graph was destroyed during a capture")


class PlanCache:
    max_size, generation = 4096, 0

    def __init__(self):
        self.keys = set()

    size = property(lambda self: len(self.keys))

    def clear(self):
        self.keys.clear()
        self.generation += 1


class Placing(TorchFunctionMode):
    """Decides where each result is, and refuses what mixes devices."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, name = dict(keywords or {}), function.__name__
        if name in QUERIES:
            return function(*arguments, **keywords)
        if name == "__get__":
            is_device = function.__self__ is torch._C.TensorBase.device
            return device_of(arguments[0]) if is_device else function(*arguments)
        given = tensors_in(arguments, keywords)
        places = {device_of(each) for each in given} - {CPU}
        if name in ("to", "cpu", "cuda"):
            return self.moved(name, *arguments, **keywords)
        if name == "pin_memory" or keywords.pop("pin_memory", False):
            pinned = (
                arguments[0].clone() if name == "pin_memory" else function(*arguments, **keywords)
            )
            pinned.untyped_storage().is_emulated_pinned = True
            return pinned
        target = next(iter(places), CPU)
        if keywords.get("device") is not None and str(keywords["device"]) != "meta":
            target, keywords["device"] = self.gpu.resolved(keywords["device"]), CPU
        if not places and target == CPU:
            return function(*arguments, **keywords)
        if name == "numpy" and keywords.get("force"):
            return self.moved("cpu", arguments[0]).numpy(force=True)
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name == "tolist":
            self.gpu.wait(name)
        elif name == "copy_" or (name == "__setitem__" and isinstance(arguments[2], torch.Tensor)):
            source = arguments[1 if name == "copy_" else 2]
            if device_of(source) != device_of(arguments[0]):
                self.gpu.cross(arguments[0], source, keywords.get("non_blocking"))
        elif name in ("__getitem__", "__setitem__") and device_of(arguments[0]) != CPU:
            index = arguments[1] if isinstance(arguments[1], tuple) else arguments[1:2]
            on_host = any(device_of(each) == CPU for each in tensors_in(index))
            if (
                on_host
                or any(isinstance(each, list) for each in index)
                or any(each.dtype == torch.bool for each in tensors_in(index))
            ):
                self.gpu.wait("indexing")
            elif name == "__setitem__" and not arguments[0][arguments[1]].ndim:
                # PyTorch fills a slice with a number, but copies one to a single element.
                self.gpu.wait("a number set from the host")
        elif name in FROM_HOST:
            self.gpu.wait(name)
        elif name in ("expand_as", "view_as"):
            target = device_of(arguments[0])
        elif len(places) > 1 or (places and any(device_of(x) == CPU and x.ndim for x in given)):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
        with self.gpu.running:
            result = function(*arguments, **keywords)
        old = {each.untyped_storage() for each in given}
        for storage in {each.untyped_storage() for each in tensors_in(result)} - old:
            self.gpu.allocate(storage, target)
        return result

    def moved(self, name, tensor, *arguments, copy=False, **keywords):
        source, layout = device_of(tensor), keywords.pop("memory_format", torch.preserve_format)
        target, dtype = {"to": source, "cpu": CPU, "cuda": "cuda"}[name], tensor.dtype
        for value in (*arguments, keywords.get("device"), keywords.get("dtype")):
            if isinstance(value, torch.Tensor):
                target, dtype = device_of(value), value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif isinstance(value, str | torch.device):
                target = value
        if str(target) == "meta":
            return tensor.to("meta", dtype)
        target = self.gpu.resolved(target)
        if target != source:
            self.gpu.cross(tensor, tensor, non_blocking=False)
        with self.gpu.running if {source, target} != {CPU} else contextlib.nullcontext():
            result = tensor.to(dtype, copy=copy or target != source, memory_format=layout)
        if result is not tensor:
            self.gpu.allocate(result.untyped_storage(), target)
        return result


class Launching(TorchDispatchMode):
    """Sees each operation of a function that runs on the device."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    # Nothing here is compiled by PyTorch, whose bookkeeping for that would double the time.
    _should_skip_dynamo = classmethod(lambda _: False)

    def __enter__(self):
        torch._C._push_on_torch_dispatch_stack(self)

    def __exit__(self, *_):
        torch._C._pop_torch_dispatch_stack(None)

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name, keywords = function.overloadpacket.__name__, keywords or {}
        if name in WAITING:
            self.gpu.wait(name)
        if is_nondeterministic(name, function, arguments):
            raise BrokenRule(f"{name} is refused on CUDA by torch.use_deterministic_algorithms")
        if name.startswith("_fft"):
            self.gpu.plan_cache.keys.add((name, arguments[0].shape))
        if function is aten._fft_c2r.default:
            require_hermitian(*arguments)
        if function.is_view or name == "_local_scalar_dense":
            return function(*arguments, **keywords)
        return self.gpu.launch(name, function, arguments, keywords, is_work="empty" not in name)


def is_nondeterministic(name, function, arguments):
    """By PyTorch's own list, in any release that is allowed."""
    has_weights = name == "bincount" and len(arguments) > 1 and arguments[1] is not None
    has_indices = name in ("median", "nanmedian") and function._overloadname != "default"
    is_running_sum = name == "cumsum" and arguments[0].is_floating_point()
    return has_weights or has_indices or is_running_sum or name in ("histc", "put_")


def require_hermitian(halves, axes, _, columns):
    """cuFFT's real inverse is undefined for anything else."""
    rows = torch.fft.ifftn(halves, dim=axes[:-1]) if len(axes) > 1 else halves
    own = rows[..., :: columns if columns % 2 else columns // 2]
    if own.imag.abs().max() > 1e-3 * rows.abs().max():
        raise BrokenRule("a real inverse FFT is given columns that are not Hermitian")


class EmulatedGPU:
    """`counts` has the "waits" of the host, the "launches" outside graphs, and the "replays"."""

    def __init__(self, patch, devices=1):
        self.counts, self.log, self.faults = Counter(), [], []
        self.plan_cache, self.captures_under_way = PlanCache(), 0
        # The specialisations of Triton's programs that have been launched.
        self.compiled, self._launches = set(), threading.Lock()
        self.memory, self.reported_memory, self.used = 1 << 34, None, 0
        self._own, self._is_busy = threading.local(), False
        self.running = Launching(self)
        handles = itertools.cycle(range(1, 33))

        def stream(device=None, priority=0):
            return SimpleNamespace(
                cuda_stream=next(handles) * (-1 if priority else 1),
                wait_stream=lambda other: None,
                query=lambda: not self._is_busy,
                synchronize=lambda: self.wait("synchronize"),
            )

        stand_ins = {
            "is_available": lambda: True,
            "device_count": lambda: devices,
            "current_device": lambda: getattr(self._own, "index", 0),
            "set_device": lambda index: setattr(self._own, "index", index),
            "get_device_name": lambda _=None: "an emulated GPU",
            "get_device_capability": lambda _=None: (8, 0),
            "Stream": stream,
            "current_stream": lambda: None,
            "stream": contextlib.nullcontext,
            "device": contextlib.nullcontext,
            "CUDAGraph": functools.partial(Graph, self),
            "graph": self._capturing,
            "mem_get_info": lambda _: ((self.reported_memory or self.memory) - self.used, None),
            "memory_reserved": lambda _: 0,
            "memory_allocated": lambda _: 0,
        }
        for name, stand_in in stand_ins.items():
            patch.setattr(torch.cuda, name, stand_in)
        patch.setattr(torch.version, "cuda", "13.0")
        caches = {torch.device("cuda", index): self.plan_cache for index in range(devices)}
        patch.setattr(torch.backends.cuda, "cufft_plan_cache", caches)
        patch.setattr(torch, "autocast", lambda *_, **__: contextlib.nullcontext())
        patch.setattr(torch.nn.Module, "to", _module_to)
        # The CPU's kernels stand in for Triton's, which tests/kernels runs in its interpreter.
        for name in KERNELS:
            patch.setattr(f"fastecpr.kernels._gpu._steps.{name}", self._kernel(name))
        patch.setattr("fastecpr.denoisers._triton_runtime.bind", self._network())
        run = threading.Thread.run

        def run_with_the_device(thread):
            with Placing(self):
                run(thread)

        patch.setattr(threading.Thread, "run", run_with_the_device)

    graph = property(lambda self: getattr(self._own, "graph", None))

    def resolved(self, device):
        device = torch.device(device)
        unnumbered = device.type == "cuda" and device.index is None
        return torch.device("cuda", torch.cuda.current_device()) if unnumbered else device

    def queued(self, kind, name=""):
        self.counts[kind] += 1
        self.log += [name] * bool(name)
        self._is_busy = kind != "waits"

    def wait(self, reason):
        if self.graph is not None:
            raise BrokenRule(f"the host reads or waits during a capture: {reason}")
        self.queued("waits", reason.upper())

    def cross(self, target, source, non_blocking):
        pinned = (
            hasattr(each.untyped_storage(), "is_emulated_pinned") for each in (target, source)
        )
        if self.graph is not None or not (non_blocking and any(pinned)):
            self.wait("a copy between devices")

    def allocate(self, storage, device):
        if device == CPU or hasattr(storage, "emulated"):
            return
        if self.used + (size := storage.nbytes()) > self.memory:
            raise torch.OutOfMemoryError("CUDA out of memory")
        storage.emulated = device
        self.used += size
        weakref.finalize(storage, lambda: setattr(self, "used", self.used - size))

    def launch(self, name, function, arguments, keywords, is_work=True):
        if (graph := self.graph) is None:
            if is_work:
                self.queued("launches", name)
            return function(*arguments, **keywords)
        graph.note_inputs(tensors_in(arguments, keywords))
        result = function(*arguments, **keywords)
        graph.add(function if is_work else None, arguments, keywords, result)
        return result

    def _load(self, program, grid, arguments):
        kind = specialisation(program, arguments)
        if CPU in map(device_of, tensors_in(arguments)):
            raise BrokenRule(f"{kind[0]} is given a tensor on the host")
        if kind not in self.compiled and self.graph is not None:
            raise BrokenRule(f"Triton compiles and loads {kind} during a capture")
        self.compiled.add(kind)
        # A program that walks through a large problem alone would leave most of a GPU idle.
        if (
            max(each.numel() for each in tensors_in(arguments))
            > _MOST_FOR_A_PROGRAM * max(grid[0], 1)
            and grid[0] < _LEAST_GRID
        ):
            raise BrokenRule(f"{kind[0]} has only {grid[0]} programs for a large problem")

    def _kernel(self, name):
        from fastecpr.kernels._gpu import _steps

        real = getattr(_steps, name)

        def launch(*arguments):
            # A state is passed as its fields, so that a graph holds their addresses alone.
            is_state = [hasattr(each, "z1") for each in arguments]
            kinds = [type(each) for each in arguments]
            flat = [vars(x).copy() if s else x for x, s in zip(arguments, is_state, strict=True)]

            def run(*flat):
                parts = zip(flat, kinds, is_state, strict=True)
                getattr(cpu_kernels, name)(*(kind(**x) if s else x for x, kind, s in parts))

            with plainly():
                if any(device_of(x) == CPU or not x.is_contiguous() for x in tensors_in(flat)):
                    raise BrokenRule(f"{name} is given a tensor that a Triton program cannot use")
                with self._launches, launches_to(self._load):
                    real(*arguments)
                self.launch(name, run, flat, {})

        return launch

    def _network(self):
        """The CPU's convolutions stand in for Triton's, and count as one launch."""
        from fastecpr.denoisers._triton_runtime import bind as real

        def bind(network, *tensors):
            launches = real(network, *tensors)
            with plainly():
                stand_in = _llvm_runtime.bind(network, *tensors, threads=1)

            def run():
                with plainly():
                    with self._launches, launches_to(self._load):
                        launches()
                    self.launch("network", lambda *_: stand_in(), tensors, {})

            return run

        return bind

    @contextlib.contextmanager
    def _capturing(self, graph, stream, capture_error_mode):
        if stream.cuda_stream > 0:
            raise BrokenRule("a capture is on a stream that other threads may be handed too")
        if self.captures_under_way:
            raise BrokenRule("two captures at once")
        self.wait("the start of a capture")
        self._own.graph, self.captures_under_way = graph, 1
        try:
            yield
        finally:
            self._own.graph, self.captures_under_way = None, 0
            with plainly():
                graph.end()


def _module_to(module, device):
    for owner in module.modules():
        for name, value in owner._parameters.items():
            if value is not None:
                owner._parameters[name] = value.detach().to(device)
        for name, value in owner._buffers.items():
            owner._buffers[name] = value.to(device)
    return module
