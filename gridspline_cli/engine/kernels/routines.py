"""Routines: machine code that is generated for one variant, and called by its address.

This folder's ``__init__`` says why, and gives the calling convention. A routine is compiled by LLVM
alone. Loading it takes a tenth of the time that importing Numba does, so a job that needs only
routines, as one on a grid does, starts that much sooner.
"""

import ctypes
import os
from collections.abc import Callable, Sequence
from functools import cache
from itertools import count
from threading import Lock
from typing import Any

import llvmlite
from llvmlite import binding, ir

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.kernels import object_cache
from gridspline_cli.engine.kernels.vectors import INT, Vectors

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
    variant = (generator.__module__, generator.__name__, constants, llvmlite.__version__, _host())
    name = f"{generator.__name__}_{object_cache.digest(variant)}"
    if (code := object_cache._load_code(name)) is None:
        code = _compiled(name, generator, constants)
        object_cache._save_code(name, code)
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
    features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, cpu, features = _host()
    return binding.Target.from_triple(triple).create_target_machine(cpu, features, 3, jit=True)


@cache
def _engine() -> Any:
    """What holds the loaded code, for as long as the process lives."""
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
