"""From a command's shared options to the library's objects."""

import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import click

from gridspline_cli import __version__
from gridspline_cli.choices import Missing, Precision
from gridspline_cli.commands.console import show_notes
from gridspline_cli.commands.options import (
    parse_per_axis,
    parse_periods,
    parse_policies,
    parse_words,
)
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.files.formats.netcdf.handles import close_all_handles
from gridspline_cli.files.inputs.field import expanded, open_field
from gridspline_cli.files.outputs.destination import Destination
from gridspline_cli.options import Options


@dataclass(kw_only=True)
class Request:
    """The options that commands share, as click gives them. The field is opened on first use.

    Options that name axes come as the texts that were typed, one for each repetition.
    """

    field: Sequence[str]
    var: Sequence[str]
    group: str | None
    dims: Sequence[str]
    spacing: Sequence[str]
    origin: Sequence[str]
    coord: Sequence[str]
    periodic: Sequence[str]
    fill: Sequence[str]
    crs: str | None
    overwrite: bool
    quiet: bool
    # Only some commands have the rest.
    n: int | None = None
    q: int | None = None
    method: Sequence[str] = ()
    hermite: bool = False
    log: Sequence[str] = ()
    outside: Sequence[str] = ()
    missing: Missing | None = None
    clip: str | None = None
    vector: Sequence[str] = ()
    derivative: Sequence[str] = ()
    gradient: bool = False
    hessian: bool = False
    dtype: Precision | None = None
    threads: int | None = None
    memory: str | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        show_notes(self.quiet)
        click.get_current_context().call_on_close(close_all_handles)
        self.paths = expanded(self.field)
        self.axis_names = parse_words("--dims", self.dims)
        named = parse_per_axis("--coord", self.coord, named=True)
        self._coord_files = {axis: Path(name) for axis, name in named.items()}
        self.options = Options(
            var=parse_words("--var", self.var),
            spacing=parse_per_axis("--spacing", self.spacing),
            origin=parse_per_axis("--origin", self.origin),
            coord=self._nodes(),
            periodic=parse_periods(self.periodic),
            fill=parse_words("--fill", self.fill),
            crs=self.crs,
            n=self.n,
            q=self.q,
            method=parse_per_axis("--method", self.method),
            hermite=self.hermite,
            log=parse_words("--log", self.log),
            outside=parse_policies(self.outside),
            missing=self.missing or Options.missing,
            clip=self.clip,
            vector=[parse_words("--vector", [pair]) for pair in self.vector],
            derivative=self.derivative,
            gradient=self.gradient,
            hessian=self.hessian,
            dtype=self.dtype,
            threads=self._threads_of_a_task(),
            memory=Options.memory if self.memory is None else self.memory,
        )

    @cached_property
    def grid(self) -> Grid:
        """The field and its axes."""
        asked, threads = self.options.variables, self.options.threads
        dataset = open_field(self.paths, self.group, self.axis_names, var=asked, threads=threads)
        return Grid(dataset, self.options)

    @property
    def command(self) -> str:
        """The command as it was typed, for an output's history."""
        arguments = click.get_current_context().meta["arguments"]
        return f"gridspline {shlex.join(arguments)} (version {__version__})"

    def destination(
        self, name: str, formats: Collection[str], *also_read: str | None
    ) -> Destination:
        """An output that is none of the inputs."""
        read = [*self.paths, *self._coord_files.values(), *map(Path, filter(None, also_read))]
        return Destination(Path(name), formats, self.overwrite, read)

    def _threads_of_a_task(self) -> int | None:
        """A cluster runs many tasks at once, so each takes one thread unless told otherwise."""
        if self.scheduler == "local" or (self.scheduler and not self.threads):
            return 1
        return self.threads

    def _nodes(self) -> dict[str, Any]:
        if not self._coord_files:
            return {}
        from gridspline_cli.files.inputs.field import open_nodes

        return {axis: open_nodes(axis, path) for axis, path in self._coord_files.items()}
