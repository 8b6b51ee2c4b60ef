"""From a command's shared options to the library's objects."""

import logging
import shlex
from collections.abc import Collection
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import click

from gridspline_cli import __version__
from gridspline_cli.commands import parsing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.options import Options
from gridspline_cli.files.inputs import field
from gridspline_cli.files.outputs.destination import Destination


class _Notes(logging.Handler):
    """Prints each note once, however many files or batches give it."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        kind = "warning" if record.levelno >= logging.WARNING else "note"
        if (message := record.getMessage()) not in self._seen:
            self._seen.add(message)
            click.echo(f"{kind}: {message}", err=True)


class Request:
    """What a command that reads a field was given. The field is opened on first use."""

    def __init__(self, given: dict[str, Any]) -> None:
        self._given = given
        _show_notes(given["quiet"])
        self.paths = field.expanded(given["field"])
        self.dims = parsing.words("--dims", given["dims"])
        named = parsing.per_axis("--coord", given["coord"], named=True)
        self._coords = {axis: Path(name) for axis, name in named.items()}
        parsed: dict[str, Any] = {
            "var": parsing.words("--var", given["var"]),
            "periodic": parsing.periods(given["periodic"]),
            "coord": self._nodes(),
            **{
                k: parsing.per_axis(f"--{k}", given.get(k, ()))
                for k in ("spacing", "origin", "method")
            },
        }
        plain = {f.name: given[f.name] for f in fields(Options) if given.get(f.name) is not None}
        if given.get("scheduler") and (given["scheduler"] == "local" or not given["threads"]):
            plain["threads"] = 1  # a cluster runs many tasks at once, so each takes one thread
        self.options = Options(**plain | parsed)

    @cached_property
    def grid(self) -> Grid:
        """The field and its axes."""
        return Grid(field.open_field(self.paths, self._given["group"], self.dims), self.options)

    @property
    def command(self) -> str:
        """The command as it was typed, for an output's history."""
        arguments = click.get_current_context().meta["arguments"]
        return f"gridspline {shlex.join(arguments)} (version {__version__})"

    def destination(
        self, name: str, formats: Collection[str], *also_read: str | None
    ) -> Destination:
        """An output that is none of the inputs."""
        read = [*self.paths, *self._coords.values(), *(Path(name) for name in also_read if name)]
        return Destination(Path(name), formats, self._given["overwrite"], read)

    def _nodes(self) -> dict[str, Any]:
        if not self._coords:
            return {}
        from gridspline_cli.files.inputs.coord_file import open_nodes

        return {axis: open_nodes(axis, path) for axis, path in self._coords.items()}


def _show_notes(quiet: bool) -> None:
    logger, handler = logging.getLogger("gridspline_cli"), _Notes()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.ERROR if quiet else logging.INFO)
    context = click.get_current_context()
    context.call_on_close(lambda: logger.removeHandler(handler))
    context.call_on_close(lambda: logger.setLevel(level))
