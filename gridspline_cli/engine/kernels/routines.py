"""Routines: machine code that is generated for one set of constants, and called by its address.

There are two kinds of compiled code. A *kernel* is an ordinary Numba function (see `jit`). It takes
seconds to compile, so it is compiled once, for all ranks, schemes and types. A *routine* is an
inner loop that is only fast if widths and types are constants. A *generator* writes it as LLVM
instructions, in the vocabulary of `vectors`, for one *variant* of the constants; that takes a
fraction of a second. `routine(generator, *constants)` gives its address, and keeps it on disk.

A routine needs no Numba. Loading LLVM alone takes a tenth of the time, so a job that needs only
routines, as one on a grid does, starts that much sooner.

Every routine is called alike: it takes the address of an *argument block* of int64 words, and
returns an int64. A word is a count, a distance in bytes, or the address of an array's first
element; floats travel in arrays. The generator reads the words in order from an iterator, and its
docstring names them. Python passes them by `run`, a kernel by `jit.call`, and another routine by
`Vectors.call`. Nothing is checked: the caller answers for types, sizes and contiguity, and keeps
the arrays alive.
"""

import ctypes
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from hashlib import sha256
from itertools import count
from pathlib import Path
from secrets import token_hex
from threading import Lock
from typing import Any

import llvmlite
from llvmlite import binding, ir

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.kernels.vectors import INT, Vectors

# --- Compiled routines on disk: never stale, and compiled again if they are damaged.

_LOGGER = logging.getLogger("gridspline_cli")
#: A file begins with the hash of its code, since damaged code would crash the process.
_HASH_BYTES = sha256().digest_size


def digest(variant: object) -> str:
    """A name for one variant of compiled code, which changes with any of the engine's sources.

    It also tells processors apart, since the machines of a cluster often share one home folder.
    """
    made_for = (variant, llvmlite.__version__, _host())
    return sha256(_sources_hash() + repr(made_for).encode()).hexdigest()[:20]


def _load_code(name: str) -> bytes | None:
    """The code that was saved under a name, if it is whole."""
    for folder in _folders():
        with suppress(OSError):
            content = (folder / f"{name}.o").read_bytes()
            if sha256(code := content[_HASH_BYTES:]).digest() == content[:_HASH_BYTES]:
                _LOGGER.debug(f"data loaded from {folder / name}.o")
                return code
    return None


def _save_code(name: str, code: bytes) -> None:
    """Keep code in the first folder that can be written, if any can."""
    for folder in _folders():
        scratch = folder / f"{name}.{token_hex(4)}"  # two processes may be saving the same
        try:
            folder.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(sha256(code).digest() + code)
            scratch.replace(folder / f"{name}.o")
        except OSError:
            with suppress(OSError):
                scratch.unlink()
        else:
            _LOGGER.debug(f"data saved to {folder / name}.o")
            return


def _folders() -> list[Path]:
    """Where Numba keeps its kernels: a folder that is named, or the package, or the user's."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(named, "gridspline")]
    folders = [Path(__file__).with_name("__pycache__")]
    with suppress(RuntimeError):  # a service may have no home
        own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folders.append(Path(own or Path.home() / ".cache", "gridspline"))
    return folders


@cache
def _sources_hash() -> bytes:
    """A hash of the whole engine, as compiled code takes constants from all of it."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in paths)).digest()


# --- Generating, loading and calling.

_Routine = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)  # calling one releases the GIL
_lock = Lock()


def routine(generator: Callable[..., Any], *constants: object) -> int:
    """The address of the code that `generator(vectors, arguments, *constants)` emits.

    `arguments` iterates over the words of the argument block. The constants name the variant, so
    they must be Python literals.
    """
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):  # one switch for all our code
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    with _lock:
        return _loaded(generator, constants)


def run(address: int, arguments: Sequence[Array | int]) -> int:
    """Call a routine from Python, with each array as the address of its first element."""
    words = [word if isinstance(word, int) else word.ctypes.data for word in arguments]
    return int(_Routine(address)((ctypes.c_int64 * len(words))(*words)))


@cache
def _loaded(generator: Callable[..., Any], constants: tuple[object, ...]) -> int:
    variant = (generator.__module__, generator.__name__, constants)
    name = f"{generator.__name__}_{digest(variant)}"
    if (code := _load_code(name)) is None:
        code = _compiled(name, generator, constants)
        _save_code(name, code)
    engine = _engine()
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(name))


def _compiled(name: str, generator: Callable[..., Any], constants: tuple[object, ...]) -> bytes:
    """The object file of one routine, optimised for this processor."""
    machine, module = _machine(), ir.Module(name)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    function = ir.Function(module, ir.FunctionType(INT, [INT]), name)
    vectors = Vectors(ir.IRBuilder(function.append_basic_block()))
    arguments = (vectors.item(function.args[0], k, INT) for k in count())
    vectors.builder.ret(generator(vectors, arguments, *constants))
    parsed = binding.parse_assembly(str(module), binding.create_context())
    parsed.verify()
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(3))
    passes.getModulePassManager().run(parsed, passes)
    return bytes(machine.emit_object(parsed))


@cache
def _host() -> tuple[str, str, str]:
    """This machine's system, processor and instruction sets, for which the code is made."""
    cpu, features = "generic", ""
    # LLVM cannot list them on every system. The name alone would then promise all that such a
    # processor can have, though a virtual machine may have switched some off.
    with suppress(RuntimeError):
        cpu, features = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), cpu, features


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, cpu, features = _host()
    return binding.Target.from_triple(triple).create_target_machine(cpu, features, 3, jit=True)


@cache
def _engine() -> Any:
    """What holds the loaded code, for as long as the process lives."""
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
