"""One result from all of a command's inputs or, with ``{stem}`` in its name, one from each."""

from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import click

from gridspline_cli.commands.console import SUBJECT, reason_of, say, shows_traces
from gridspline_cli.commands.request import Request
from gridspline_cli.errors import CallError, GridsplineError
from gridspline_cli.files.cluster import cluster
from gridspline_cli.files.formats.netcdf.handles import close_all_handles
from gridspline_cli.files.outputs.destination import STEM
from gridspline_cli.notes import setting
from gridspline_cli.planning.same_grid import Preparations


class Jobs:
    """A request for each result, with its destinations. All are checked before any work is done.

    `outputs` has the name of each of the command's outputs, or None, and its possible formats.
    `also_read` is an input that is no field.
    """

    def __init__(
        self,
        request: Request,
        outputs: Sequence[tuple[str | None, Collection[str]]],
        also_read: str | None,
    ) -> None:
        self._request, self._stack = request, ExitStack()
        has_stem = {STEM in name for name, _ in outputs if name}
        if len(has_stem) > 1:
            raise CallError(f"-o and --plot must both have {STEM} in their names, or neither")
        self._is_by_input, requests = True in has_stem, [request]
        if self._is_by_input:
            preparations = Preparations(request.options.memory_bytes)
            requests = [request.of_one_input(path, preparations) for path in request.paths]
        self._jobs = [
            (own, [own.destination(name, ok, also_read) if name else None for name, ok in outputs])
            for own in requests
        ]
        self.are_several = len(requests) > 1
        first = self._jobs[0][1][0]
        #: That of the first output.
        self.format = first.format if first else None
        if self.are_several:
            self._refuse_clashes()

    @cached_property
    def client(self) -> Any:
        """The client of ``--scheduler``, if that is given. One cluster serves all the jobs."""
        request = self._request
        return self._stack.enter_context(cluster(request.scheduler, request.threads, request.paths))

    def run(self, work: Callable[..., None]) -> None:
        """Call `work` with each request and its destinations. A bad input does not stop others."""
        with self._stack:
            if not self._is_by_input:
                return work(self._request, *self._jobs[0][1])
            _ = self.client  # its failure is no input's
            codes = [self._exit_code(work) for _ in range(len(self._jobs))]
        if failed := len(codes) - codes.count(0):
            if self.are_several:
                say(f"Error: {failed:,} of {len(codes):,} inputs gave no result")
            # The call itself is wrong only if it suits no input.
            raise click.exceptions.Exit(max(min(codes), 1))
        return None

    def _exit_code(self, work: Callable[..., None]) -> int:
        """Do the next job, and let go of its field."""
        request, destinations = self._jobs.pop(0)
        (path,) = request.paths
        try:
            with setting(SUBJECT, f"{path}: "):
                work(request, *destinations)
        except Exception as error:
            if shows_traces():
                raise
            reason = reason_of(error)
            say(f"Error: {reason}" if reason.startswith(str(path)) else f"Error: {path}: {reason}")
            return error.exit_code if isinstance(error, GridsplineError) else 1
        finally:
            close_all_handles()
        return 0

    def _refuse_clashes(self) -> None:
        """Refuse two results of one name, and a result that would replace another job's input."""
        inputs = {path.resolve() for path in self._request.paths}
        makers: dict[str, Path] = {}
        for request, destinations in self._jobs:
            (source,) = request.paths
            for path in (destination.path for destination in destinations if destination):
                real = path.resolve()
                if not inputs.isdisjoint([real, *real.parents]):
                    raise CallError(
                        f"{path} is an input, which is never replaced; choose another name"
                    )
                # Many disks do not tell upper case from lower.
                if (other := makers.setdefault(str(real).casefold(), source)) != source:
                    raise CallError(
                        f"{other} and {source} would both give {path}; rename one of them, or "
                        "take them in two commands"
                    )
