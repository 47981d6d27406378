"""Every instruction set against the same reference, and the ways that compiling can go wrong."""

import os
import platform
import struct
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from llvmlite import binding, ir

from corefs_fuse.coding import emitter, kernels
from corefs_fuse.coding.program import ProgramBuilder
from tests.coding.stripes import TIMES, combine

ROOT = Path(__file__).parents[2]
RUN_BYTES = 320
# Inputs, outputs, sources that are pairs. The last case uses every coefficient.
SHAPES = [(1, 1, 0), (3, 2, 3), (5, 3, 2), (2, 4, 0), (64, 4, 7)]


def case(columns, rows, mixed):
    """A matrix, its sources, the runs doubled into the first of them, and the right answer."""
    rng = np.random.default_rng(columns)
    matrix = rng.permutation(256).astype(np.uint8)[: rows * columns].reshape(rows, columns)
    runs = rng.permuted(np.tile(np.arange(RUN_BYTES), (columns + mixed, 1)), axis=1)
    sources, doubled = np.split(runs.astype(np.uint8), [columns])
    values = sources.copy()
    values[:mixed] ^= TIMES[2][doubled]
    return matrix, sources, doubled, np.stack([combine(row, values) for row in matrix])


def check_kernel_in_use():
    for columns, rows, mixed in SHAPES + [(6, rows, 2) for rows in range(5, 13)]:
        matrix, sources, doubled, expected = case(columns, rows, mixed)
        builder = ProgramBuilder(columns + mixed, rows)
        builder.multiply(matrix, range(columns), builder.outputs, builder.inputs[columns:])
        # The margins make the outputs unaligned, and show a write outside them.
        outputs = np.full((rows, RUN_BYTES + 66), 0xAA, np.uint8)
        addresses = [run.ctypes.data for run in [*sources, *doubled, *outputs[:, 1:]]]
        builder.build().run(addresses, [0] * len(addresses), 1, RUN_BYTES)
        assert np.array_equal(outputs, np.pad(expected, [(0, 0), (1, 65)], constant_values=0xAA))


def test_the_kernel_of_this_machine():
    check_kernel_in_use()


def python(script, **environment):
    return subprocess.run(
        [sys.executable, "-c", script],
        env={**os.environ, **environment},
        cwd=ROOT,
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    ).stdout.strip()


LESSER_CPUS = {"x86_64": [("+ssse3", "ssse3"), ("+sse2", "plain")]}
if binding.get_host_cpu_features().get("gfni") and binding.get_host_cpu_features().get("avx2"):
    LESSER_CPUS["x86_64"] += [("+avx,+avx2", "avx2"), ("+avx,+avx2,+gfni", "gfni")]


@pytest.mark.slow
@pytest.mark.parametrize(("features", "name"), LESSER_CPUS.get(platform.machine(), []))
def test_the_kernel_of_a_lesser_cpu(features, name):
    script = (
        "from tests.coding.test_kernels import check_kernel_in_use, kernels\n"
        "check_kernel_in_use()\n"
        "print(kernels.instruction_set().name)"
    )
    target = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features}
    assert python(script, **target) == name


@pytest.mark.parametrize(
    ("triple", "features", "name"),
    [
        ("x86_64-unknown-linux-gnu", "+avx,+avx2,+avx512bw,+avx512f,+gfni", "gfni512"),
        ("x86_64-unknown-linux-gnu", "+avx,+avx2,+avx512bw,+avx512f,-evex512,+gfni", "gfni"),
        ("x86_64-unknown-linux-gnu", "+avx,+avx2,+avx512bw,+avx512f,-gfni", "avx2"),
        ("x86_64-unknown-linux-gnu", "+avx,+avx2,+gfni,+ssse3", "gfni"),
        ("x86_64-unknown-linux-gnu", "-avx,-avx2,+gfni,+ssse3", "ssse3"),
        ("x86_64-unknown-linux-gnu", "+avx,+avx2,-gfni,+ssse3", "avx2"),
        ("x86_64-unknown-linux-gnu", "+avx,-avx2,+ssse3", "ssse3"),
        ("x86_64-unknown-linux-gnu", "-avx,+avx2,+ssse3", "ssse3"),
        ("x86_64-unknown-linux-gnu", "+sse3,-ssse3", "plain"),
        ("x86_64-unknown-linux-gnu", "", "plain"),
        ("aarch64-unknown-linux-gnu", "+fp-armv8,+neon", "neon"),
        ("aarch64-unknown-linux-gnu", "-neon", "plain"),
        ("armv7l-unknown-linux-gnueabihf", "+neon", "plain"),
    ],
)
def test_choice_of_kernel(triple, features, name):
    assert kernels.instruction_set_for(triple, features).name == name


IMAGE_ADDRESS = 0x400000
DATA_OFFSET = 0x10000


@cache
def neon_kernel():
    """The IR, optimised as for this machine, as machine code for 64-bit ARM."""
    module = ir.Module()
    module.triple = "aarch64-unknown-linux-gnu"
    emitter.emit_multiply(module, kernels.NEON)
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(module.triple).create_target_machine(codemodel="small")
    parsed = binding.parse_assembly(str(module))
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(3))
    passes.getModulePassManager().run(parsed, passes)
    compiled = binding.ObjectFileRef.from_data(machine.emit_object(parsed))
    assert b".rela.text" not in [section.name() for section in compiled.sections()], "needs linking"
    return next(section.data() for section in compiled.sections() if section.name() == b".text")


def arm_code(arguments, output_address, output_bytes):
    """Call the kernel, write its output and exit. llvmlite has no assembler for other targets."""
    movz, movk_high, bl, svc = 0xD2800000, 0xF2A00000, 0x94000000, 0xD4000001
    write, exit_ = 64, 93

    def load(registers):
        for register, value in registers.items():
            yield movz | (value & 0xFFFF) << 5 | register
            yield movk_high | (value >> 16) << 5 | register

    after = [*load({8: write, 0: 1, 1: output_address, 2: output_bytes}), svc]
    after += [*load({8: exit_, 0: 0}), svc]
    words = [*load(dict(enumerate(arguments))), bl | len(after) + 1, *after]
    return struct.pack(f"<{len(words)}I", *words) + neon_kernel()


def arm_executable(code, data):
    """A static ELF file of one writable segment, which spares the tests a cross linker."""
    size, code_offset = DATA_OFFSET + len(data), 128
    header = struct.pack(
        "<16sHHIQQQIHHHHHH",
        *(b"\x7fELF\2\1\1", 2, 183, 1, IMAGE_ADDRESS + code_offset, 64, 0, 0, 64, 56, 1, 0, 0, 0),
    )
    segment = struct.pack("<IIQQQQQQ", 1, 7, 0, IMAGE_ADDRESS, IMAGE_ADDRESS, size, size, 0x10000)
    return ((header + segment).ljust(code_offset, b"\0") + code).ljust(DATA_OFFSET, b"\0") + data


@pytest.mark.parametrize(("columns", "rows", "mixed"), SHAPES)
def test_the_neon_kernel_under_qemu(columns, rows, mixed, tmp_path):
    matrix, sources, doubled, expected = case(columns, rows, mixed)
    pairs = [run for pair in zip(sources, doubled, strict=False) for run in pair]
    runs = [*np.zeros_like(expected), *pairs, *sources[mixed:]]
    first_run = IMAGE_ADDRESS + DATA_OFFSET + 1
    pointers = first_run + RUN_BYTES * np.arange(len(runs), dtype="<i8")
    data = b"\0" + b"".join(runs) + pointers.tobytes() + kernels.NEON.tables[matrix.T].tobytes()
    pointers_address = first_run + RUN_BYTES * len(runs)
    tables_address = pointers_address + pointers.nbytes
    arguments = [rows, mixed, columns - mixed, pointers_address, tables_address, RUN_BYTES]
    program = tmp_path / "kernel"
    program.write_bytes(arm_executable(arm_code(arguments, first_run, expected.size), data))
    program.chmod(0o700)
    output = subprocess.run(["qemu-aarch64", program], check=True, stdout=subprocess.PIPE).stdout
    assert output == expected.tobytes()
