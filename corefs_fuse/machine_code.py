"""Functions in LLVM's IR, as machine code for this processor that is cached on disk.

To make the IR takes numba, which needs half a second and 60 MiB more than loading the result.
"""

import ctypes
import hashlib
import importlib.util
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

log = logging.getLogger(__name__)

_DIGEST_BYTES = 32
_engines: list[Any] = []  # each owns the memory of one function


class Processor(NamedTuple):
    triple: str
    name: str
    features: str  # such as "+avx2,-gfni"


@cache
def _llvm() -> Any:
    from llvmlite import binding

    with suppress(RuntimeError):  # from llvmlite 0.45 on this is done for us, and refused
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@cache
def processor() -> Processor:
    """What the code may use. numba's variables for another processor hold here too."""
    llvm, features = _llvm(), ""
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    if name != "generic":
        with suppress(RuntimeError):  # the system does not tell
            features = llvm.get_host_cpu_features().flatten()
    features = os.environ.get("NUMBA_CPU_FEATURES", features)
    return Processor(llvm.get_process_triple(), name, features)


def _machine() -> Any:
    triple, name, features = processor()
    target = _llvm().Target.from_triple(triple)
    reloc = "static" if triple.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=reloc, jit=True)


def _compile(text: str, name: str) -> tuple[bytes, bool]:
    """Return an object file, and whether it needs nothing that another process might lack."""
    llvm, machine = _llvm(), _machine()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = processor().triple, str(machine.target_data)
    for value in (*module.functions, *module.global_variables):
        if value.name != name and not value.is_declaration:
            value.linkage = "internal"
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(3))
    passes.getModulePassManager().run(module, passes)
    values = (*module.functions, *module.global_variables)
    foreign = [each for each in values if each.is_declaration and not each.name.startswith("llvm.")]
    return machine.emit_object(module), not foreign


def _source_of(module: str) -> Path:
    spec = importlib.util.find_spec(module)
    assert spec and spec.origin
    return Path(spec.origin)


def _cache_files(name: str, sources: Sequence[Path]) -> list[Path]:
    """Beside the source, or else in the user's cache. The name stands for all that went in."""
    key = hashlib.sha256(repr((processor(), _llvm().llvm_version_info)).encode())
    for source in (*sources, Path(__file__)):
        key.update(source.read_bytes())
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    directories = [sources[0].with_name("__pycache__"), Path(users, "corefs")]
    file_name = f"{name}-{key.hexdigest()[:32]}.o"
    return [directory / file_name for directory in directories if directory.is_absolute()]


def _digest(path: Path, code: bytes) -> bytes:
    """It covers the name, so that no file passes for one of other source or another processor."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(paths: list[Path], trusted_uids: set[int]) -> bytes | None:
    for path in paths:
        with suppress(OSError), path.open("rb") as file:
            digest, code = file.read(_DIGEST_BYTES), file.read()
            owner = os.fstat(file.fileno()).st_uid
            if owner in trusted_uids and digest == _digest(path, code):
                return code
    return None


def _write(paths: list[Path], code: bytes) -> None:
    """A file that is cut short fails its digest, so this need not be atomic."""
    for path in paths:
        with suppress(OSError):
            path.parent.mkdir(0o755, parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644), "wb") as file:
                file.write(_digest(path, code) + code)
            return
    log.info("no writable cache for %s", paths[0].name)


def load(name: str, modules: Sequence[str], emit: Callable[[], str]) -> int:
    """Return the address of the function `name`: from the cache, else into it, else without it.

    `emit` gives the IR that defines it, which depends only on `processor` and these `modules`.
    """
    llvm, sources = _llvm(), [_source_of(module) for module in modules]
    paths = _cache_files(name, sources)
    if (code := _read(paths, {0, os.geteuid(), sources[0].stat().st_uid})) is None:
        code, self_contained = _compile(emit(), name)
        if self_contained:
            _write(paths, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return int(engine.get_function_address(name))


def function_at(address: int, arguments: int, *, nogil: bool) -> Callable[..., int]:
    """Its arguments and its result are 64-bit integers or addresses. Nothing checks them."""
    prototype = ctypes.CFUNCTYPE if nogil else ctypes.PYFUNCTYPE
    return prototype(*[ctypes.c_int64] * (1 + arguments))(address)
