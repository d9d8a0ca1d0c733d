"""Emit every kernel for other platforms: python tests/kernels/other_platforms.py.

Where qemu-aarch64 and binutils-aarch64-linux-gnu are installed, the first call of each kernel that
takes only tensors and numbers is also repeated on aarch64, and must leave the same values.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from llvmlite import binding as llvm

import fastecpr
from fastecpr.kernels._cpu import _strips
from fastecpr.kernels._cpu._jit import _compiler, _crew, _flow, _text

sys.path.append(str(Path(__file__).parents[2]))
from benchmarks.quality._scans import scan
from benchmarks.quality._specimens import holograms

# A triple, a CPU, its features as the system reports them, and Python's names for the two.
TARGETS = (
    ("aarch64-unknown-linux-gnu", "neoverse-v2", "+neon", "aarch64", "linux"),
    ("arm64-apple-macosx14.0.0", "apple-m1", "", "arm64", "darwin"),
    ("x86_64-pc-windows-msvc", "haswell", "", "AMD64", "win32"),
)
TOOLS = "aarch64-linux-gnu-as", "aarch64-linux-gnu-ld", "qemu-aarch64"
START = """.globl _start, memset, memory
_start: bl drive
    mov x0, 1; ldr x1, =memory; ldr x2, =last; sub x2, x2, x1; mov x8, 64; svc 0
    mov x0, 0; mov x8, 93; svc 0
memset: cbz x2, 1f; sub x2, x2, 1; strb w1, [x0, x2]; b memset
1: ret
.data
.balign 64
memory: .incbin "before"
last:
"""


def contents(tensors):
    storages = {each.untyped_storage().data_ptr(): each for each in tensors}
    whole = (torch.empty(0, dtype=torch.uint8).set_(x.untyped_storage()) for x in storages.values())
    return {at: np.pad(x.numpy(), (0, -len(x) % 64)) for at, x in zip(storages, whole, strict=True)}


def first_calls():
    """For each variant that small solves use: a call's arguments, and memory before and after."""
    calls, variant = {}, _compiler.Kernel.variant

    def noted(kernel, fixed):
        calls.setdefault((kernel, tuple(fixed.items())), None)
        return variant(kernel, fixed)

    def recorded(call):
        def record(kernel, *arguments, **fixed):
            fixed.pop("holding", None)
            tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
            is_new = calls.get(key := (kernel, tuple(fixed.items()))) is None
            before = contents(tensors) if is_new else None
            call(kernel, *arguments, **fixed)
            if is_new:
                calls[key] = arguments, before, contents(tensors)

        return record

    # Many steps of HIO would magnify any difference in rounding.
    brief = fastecpr.PRESETS["fast"].replace(hio_start_iterations=1, hio_iterations=1)
    image = np.random.default_rng(0).random((16, 16))
    pairs = [(fastecpr.OSF((16, 16)), image), (fastecpr.CDP.random((16, 16)), image)]
    pairs += [(fastecpr.CDP.random((n, n), domain="complex"), 1j * image[:n, :n]) for n in (12, 16)]
    problems = [(op, fastecpr.simulate(x, op, alpha=0.02)) for op, x in pairs]
    problems.append(
        (fastecpr.NearField((32, 32), fresnel_numbers=[0.1]), holograms("beads", (0.1,), 32).y)
    )
    for side in (12, 16):
        case = scan("photograph", 1e4, 12, side, 3)
        problems.append((fastecpr.Ptychography(case.positions, refine_positions=True), case.y))
    with (
        mock.patch.object(_compiler.Kernel, "variant", noted),
        mock.patch.object(_compiler.Kernel, "__call__", recorded(_compiler.Kernel.__call__)),
        mock.patch.object(_crew.CrewKernel, "__call__", recorded(_crew.CrewKernel.__call__)),
        warnings.catch_warnings(action="ignore"),
    ):
        for operator, y in problems:
            fastecpr.reconstruct(y, operator, preset=brief, device="cpu", threads=1)
        # A solve calls an FFT's passes by their addresses, so they are called here by name.
        for radix in (2, 3, 4, 7, 8, 9, 10, 19):
            tables, strip = _strips.tables_for(2 * radix), torch.rand(2 * radix * _strips.ENTRY)
            kind = {"radix": radix, "is_last": False, "sign": -1}
            _strips._butterflies(strip, tables, 2, tables, strip, **kind)
    return calls | {(_crew._help, ()): None, (_crew._play, ()): None}


def driver(kernel, name, arguments, before):
    """A function that makes the call, with its tensors in `memory`."""
    starts = dict(zip(before, np.cumsum([0, *map(len, before.values())]), strict=False))

    def integer(value):
        if not isinstance(value, torch.Tensor):
            return f"i64 {int(value)}"
        storage = value.untyped_storage().data_ptr()
        offset = starts[storage] + value.data_ptr() - storage if value.numel() else 0
        return f"i64 ptrtoint (ptr getelementptr (i8, ptr @memory, i64 {offset}) to i64)"

    given, table = ", ".join(map(integer, arguments)), ""
    if isinstance(kernel, _crew.CrewKernel):
        entries = [*map(integer, arguments[kernel._is_shared :])]
        table = f"@table = global [{len(entries)} x i64] [{', '.join(entries)}]\n"
        given = "ptr @table, i64 0, i64 1"
    call = f'define void @drive() {{\ncall void @"{name}"({given})\nret void\n}}'
    return f"@memory = external dso_local global i8\n{table}{call}"


def agrees_under_qemu(code, before, after):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.o").write_bytes(code)
        Path(folder, "start.s").write_text(START)
        np.concatenate(list(before.values())).tofile(Path(folder, "before"))
        for command in (f"{TOOLS[0]} start.s -o start.o", f"{TOOLS[1]} start.o kernel.o -o run"):
            subprocess.run(command.split(), cwd=folder, check=True)
        with Path(folder, "after").open("wb") as file:
            # A CPU without SVE.
            subprocess.run(
                [TOOLS[2], "-cpu", "neoverse-n1", "run"], cwd=folder, stdout=file, check=True
            )
        found = np.fromfile(Path(folder, "after"), np.float32)
    expected = np.concatenate(list(after.values())).view(np.float32)
    is_same = found.view(np.int32) == expected.view(np.int32)
    with np.errstate(all="ignore"):
        return (is_same | np.isclose(found, expected, rtol=1e-2, atol=1e-3)).all()


def may_be_address(argument):
    return argument.dtype == torch.int64 if torch.is_tensor(argument) else argument >> 32 > 0


def main():
    calls, ran = first_calls(), 0
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    for triple, cpu, features, machine_name, system in TARGETS:
        features = _compiler.usable_features(triple, features)
        machine = llvm.Target.from_triple(triple).create_target_machine(
            cpu, features, reloc="pic" if system == "darwin" else "static", codemodel="small"
        )
        for (kernel, fixed), call in calls.items():
            name = _flow.variant_name(kernel._function, dict(fixed))
            _text.definitions.clear()
            with (
                mock.patch("platform.machine", return_value=machine_name),
                mock.patch.object(_flow, "sys", mock.Mock(platform=system)),
            ):
                kernel._define(name, dict(fixed))
            # An address, or a table of them, means nothing in another process.
            runs = system == "linux" and call and all(map(shutil.which, TOOLS))
            runs = runs and (
                kernel is _strips._butterflies or not any(map(may_be_address, call[0]))
            )
            if runs:
                _text.definitions["drive"] = driver(kernel, name, *call[:2])
            module = _compiler._optimised(machine)
            if runs:
                assert agrees_under_qemu(machine.emit_object(module), *call[1:]), name
                ran += 1
            else:
                assembly = machine.emit_assembly(module)
                assert not re.search(r"\bz\d+\.[bhsd]\b", assembly), f"{name} uses SVE on {triple}"
    print(f"{len(calls)} kernels were emitted for {len(TARGETS)} platforms; {ran} ran on aarch64")


if __name__ == "__main__":
    main()
