"""The ``gridspline`` program: its commands, and how it ends.

`gridspline` is the click group, which tests call directly. `run` is the installed program: it also
makes the settings that hold for the whole process, which a library must not.
"""

import ctypes
import gc
import os
import signal
import sys
from importlib import import_module
from importlib.machinery import PathFinder
from typing import Any

import click

from gridspline_cli import __version__
from gridspline_cli.commands.console import (
    abandon_stream,
    flush_output,
    prepare_streams,
    reason_of,
    say,
    shows_traces,
    silence_libraries,
)
from gridspline_cli.errors import GridsplineError
from gridspline_cli.files.formats.text_encoding import printable

#: The numbers by which glibc's `mallopt` knows its settings.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
#: The most that glibc will take from its heap at once, rather than afresh from the system.
_LARGEST_REUSED_BYTES = 32 << 20
#: Free memory that is kept for the next blocks: enough for the few that are in flight.
_KEPT_BYTES = 128 << 20


def tune_process() -> None:
    """Save time and memory, unless the environment says otherwise. NumPy is imported later."""
    # The work is divided among our own threads. Those of NumPy's BLAS would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many lasting objects, and searching them for garbage slows a short run.
    gc.set_threshold(200_000, 20, 20)
    if sys.platform == "linux" and not any(key.startswith("MALLOC_") for key in os.environ):
        _share_one_heap()
    if not any("--scheduler" in word or ".zarr" in word.lower() for word in sys.argv[1:]):
        sys.meta_path[:] = [_WithoutUnused if f is PathFinder else f for f in sys.meta_path]


class _WithoutUnused(PathFinder):
    """Finds modules as if two large ones were not installed, which xarray and pandas support.

    If they can, xarray imports Dask and pandas imports Arrow, which nearly doubles the time to
    start. Only Zarr and clusters need the first, and only tables of points the second.
    """

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> Any:
        if fullname == "dask" or (fullname == "pyarrow" and "interpolate" not in sys.argv):
            return None
        return super().find_spec(fullname, path, target)


def _share_one_heap() -> None:
    """glibc gives each thread a heap, and each keeps its freed blocks: some 100 MB in all.

    Our threads allocate seldom, and mostly while they hold the GIL, so they can share one. It must
    not hand each freed block back, or the system would clear its pages again for the next.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):  # other C libraries may lack it
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)


# --- The program

_COMMANDS = ("interpolate", "resample", "info", "compare", "coeffs")
_EXAMPLES = """\b
Examples:
  gridspline info era5.nc
  gridspline interpolate era5.nc --points stations.csv
  gridspline resample era5.nc --factor 4 -o fine.nc
  gridspline COMMAND --help
"""


class _Program(click.Group):
    """Imports only the command that is run, and turns its foreseen failures into exit codes."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(import_module(f"{__package__}.{cmd_name}"), cmd_name)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(map(printable, args))  # for the output's history
        return super().parse_args(ctx, args)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in _COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"there is no command {args[0]!r}; begin with one of {', '.join(_COMMANDS)}")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except GridsplineError as error:
            raise _failure(str(error), error.exit_code) from error
        except BrokenPipeError:  # whoever was reading, such as `head`, has seen enough
            abandon_stream(sys.stdout)
            return None
        except (OSError, MemoryError) as error:
            raise _failure(reason_of(error), 1) from error
        except KeyboardInterrupt as error:
            raise _failure("interrupted", 128 + signal.SIGINT) from error


def _failure(message: str, code: int) -> click.exceptions.Exit:
    say(f"Error: {message}")
    return click.exceptions.Exit(code)


@click.group(
    cls=_Program, epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="gridspline")
def gridspline() -> None:
    """Interpolate and resample gridded fields with local high-order splines."""


def run() -> None:
    """Run as a program of its own. What is set here holds for the whole process."""
    shows_trace = shows_traces()
    prepare_streams()
    if not shows_trace:
        silence_libraries()
    for name in ("SIGTERM", "SIGHUP"):  # unwind, so that unfinished output is removed
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    tune_process()
    try:
        gridspline(prog_name="gridspline")
    except Exception as error:
        if shows_trace:
            raise
        say(f"Error: {reason_of(error)}")
        sys.exit(1)
    finally:
        flush_output()
        gc.freeze()  # the last collection, at exit, then has nothing to search
