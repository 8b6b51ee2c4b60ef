"""From a command's shared options to the library's objects."""

import shlex
from collections.abc import Collection, Sequence
from copy import copy
from functools import cached_property
from pathlib import Path
from typing import Any

import click
import xarray as xr

from gridspline_cli import __version__
from gridspline_cli.commands.console import show_notes
from gridspline_cli.commands.options import (
    parse_per_axis,
    parse_periods,
    parse_policies,
    parse_words,
)
from gridspline_cli.errors import CallError
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.vertical.levels import with_computed
from gridspline_cli.files.formats.netcdf.handles import close_all_handles
from gridspline_cli.files.formats.stamps import InputStamps
from gridspline_cli.files.inputs.field import expanded_paths, open_field, open_nodes
from gridspline_cli.files.outputs.destination import STEM, Destination, stem_of
from gridspline_cli.options import Options
from gridspline_cli.planning.same_grid import GridLayout, Preparations


class Request:
    """What every command on a field begins with: its `paths`, its `options` and its `grid`.

    The arguments are the shared options as click gives them: one that names axes is the texts that
    were typed, one for each repetition. Those in `given` are fields of `Options`, of which a
    command may have only some. The field is opened on first use, and closed when the command ends.
    """

    def __init__(
        self,
        field: Sequence[str],
        group: str | None,
        dims: Sequence[str],
        overwrite: bool,
        quiet: bool,
        scheduler: str | None = None,
        **given: Any,
    ) -> None:
        show_notes(quiet)
        click.get_current_context().call_on_close(close_all_handles)
        self.group, self.overwrite, self.scheduler = group, overwrite, scheduler
        self.threads: int | None = given.get("threads")
        self.paths = expanded_paths(field)
        self._preparations: Preparations | None = None
        self.axis_names = parse_words("--dims", dims)
        named = parse_per_axis("--coord", given["coord"], named=True)
        self._coord_files = {axis: Path(name) for axis, name in named.items()}
        self.watch(*self.paths, *self._coord_files.values())
        parsed: dict[str, Any] = {
            "var": parse_words("--var", given["var"]),
            "spacing": parse_per_axis("--spacing", given["spacing"]),
            "origin": parse_per_axis("--origin", given["origin"]),
            "coord": {axis: open_nodes(axis, path) for axis, path in self._coord_files.items()},
            "periodic": parse_periods(given["periodic"]),
            "fill": parse_words("--fill", given["fill"]),
            "method": parse_per_axis("--method", given.get("method", ())),
            "clip": parse_per_axis("--clip", dict.fromkeys(given.get("clip", ()))),
            "log": parse_words("--log", given.get("log", ())),
            "outside": parse_policies(given.get("outside", ())),
            "vector": [parse_words("--vector", [pair]) for pair in given.get("vector", ())],
        }
        # A cluster runs many tasks at once, so each takes one thread unless told otherwise.
        if scheduler == "local" or (scheduler and not self.threads):
            given["threads"] = 1
        self.options = Options(**{k: v for k, v in (given | parsed).items() if v is not None})

    @cached_property
    def grid(self) -> Grid:
        """The field and its axes."""
        return Grid(self._dataset(), self.options)

    @cached_property
    def grid_with_computed(self) -> Grid:
        """As `grid`, with any pressure, height or depth that --var names and a formula gives."""
        grid = Grid(with_computed(self._dataset(), self.options.variables), self.options)
        if known := self._preparations:
            layout = GridLayout(grid)
            grid.preparation = known.find(layout) or known.add(layout)
        return grid

    def _dataset(self) -> xr.Dataset:
        options = self.options
        return open_field(
            self.paths,
            self.group,
            self.axis_names,
            var=options.variables,
            threads=options.threads,
            methods=options.methods,
        )

    @property
    def command(self) -> str:
        """The command as it was typed, for an output's history."""
        arguments = click.get_current_context().meta["arguments"]
        return f"gridspline {shlex.join(arguments)} (version {__version__})"

    def watch(self, *inputs: Path) -> None:
        """Have the command fail if any of these has changed by its end, whatever else it met."""
        click.get_current_context().call_on_close(InputStamps(inputs).require_unchanged)

    def of_one_input(self, path: Path, preparations: Preparations) -> "Request":
        """This request, for one of its inputs alone. Those on one grid share their preparation."""
        request = copy(self)
        request.paths, request._preparations = [path], preparations
        return request

    def destination(
        self, name: str, formats: Collection[str], *also_read: str | None
    ) -> Destination:
        """An output that is none of the inputs. ``{stem}`` in its name stands for the input's."""
        if STEM in name and not self._preparations:
            raise CallError(f"{STEM} is for resample and interpolate; give this command one input")
        name = name.replace(STEM, stem_of(self.paths[0]))
        read = [*self.paths, *self._coord_files.values(), *map(Path, filter(None, also_read))]
        return Destination(Path(name), formats, self.overwrite, read)
