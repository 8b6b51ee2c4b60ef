"""Which pairs of ``--vector`` are turned, and what each result says of its direction."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.variable_roles import asked_names
from gridspline_cli.fields.geolocation import vectors
from gridspline_cli.fields.notes import note, warn
from gridspline_cli.fields.queries.query import Query
from gridspline_cli.fields.variables.treatment import Treatment


def pairs_to_turn(
    query: Query, treatments: Mapping[str, Treatment], obstacles: Mapping[str, str]
) -> list[tuple[str, str]]:
    """The (x, y) components that are to be turned. `obstacles` says why a variable was skipped."""
    pairs = []
    for words in query.options.vectors:
        x, y = (asked_names(query.grid.dataset, [word])[0] for word in words)
        if not _needs_turning(query, x, y):
            continue
        for name in (x, y):
            found = treatments.get(name)
            if name in obstacles:
                raise CallError(f"--vector {x},{y}: {name} was skipped, since {obstacles[name]}")
            if not found or found.is_category or found.source.components > 1:
                raise CallError(f"--vector {x},{y}: {name} is not a real field of this result")
        pairs.append((x, y))
    return pairs


def with_directions(
    query: Query, treatments: Mapping[str, Treatment], pairs: list[tuple[str, str]]
) -> dict[str, Treatment]:
    """The treatments, with attributes that say which way each component points.

    Components that leave their grid unturned get a warning. A result on the grid's own axes is
    still that grid's, and its components with it.
    """
    changed = {}
    for x, y in pairs:
        changed[x] = vectors.turned_attributes(treatments[x].outputs[x][0], "east")
        changed[y] = vectors.turned_attributes(treatments[y].outputs[y][0], "north")
    is_grid_relative = query.lookup.geolocation.is_grid_relative
    if query.true and (
        names := [n for n in treatments if n not in changed and is_grid_relative(n)]
    ):
        warn(
            f"{listing(names)}: these components lie along the grid's axes, not east and north; "
            "--vector U,V turns a pair"
        )
        changed |= {n: vectors.unturned_attributes(treatments[n].outputs[n][0]) for n in names}
    return {
        n: _with_attributes(t, changed[n]) if n in changed else t for n, t in treatments.items()
    }


def _needs_turning(query: Query, x: str, y: str) -> bool:
    """Whether a pair lies along a grid that may be turned. One that cannot be mended is refused."""
    pair = {name: query.grid.dataset.variables[name] for name in (x, y)}
    if any(map(vectors.is_left_unturned, pair.values())):
        raise DataError(
            f"{x} and {y} lie along the axes of the grid that they were interpolated from, so they "
            "cannot be turned here; give --vector when you resample that grid"
        )
    if not query.lookup.geolocation.names:
        if not {"lat", "lon"} <= set(query.grid.names.kinds.values()):
            raise CallError("--vector needs a grid's true coordinates; --crs may give them")
        note(f"{x} and {y} need no turning: the grid's axes point east and north")
        return False
    if any(vectors.is_east_or_north(name, variable) for name, variable in pair.items()):
        warn(
            f"{x} and {y} are not turned, since their attributes say that they point east and "
            "north already; if they lie along the grid, correct those"
        )
        return False
    standard_names = (text_attribute(variable, "standard_name") for variable in pair.values())
    if vectors.are_swapped(x, y) or vectors.are_swapped(*standard_names):
        raise CallError(f"--vector takes the component along x first; give {y},{x}")
    return True


def _with_attributes(t: Treatment, attrs: dict[str, Any]) -> Treatment:
    return replace(t, outputs=t.outputs | {t.name: (attrs, t.outputs[t.name][1])})
