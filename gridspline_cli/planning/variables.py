"""Which variables a request applies to, and which pairs of them are turned as vectors.

`chosen_at_points` and `chosen_on_grid` give the candidates. `Selection` makes a treatment for each
that the query can be applied to, and tells the user of those that it skips.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.errors import CallError, DataError, GridsplineError, listing
from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.models import has_lost_roms_land
from gridspline_cli.fields.cf.packing import (
    Packing,
)
from gridspline_cli.fields.cf.roles import is_numeric
from gridspline_cli.fields.geolocation import vectors
from gridspline_cli.notes import note, warn
from gridspline_cli.planning import sources
from gridspline_cli.planning.checks import warn_of_land_masks, warn_of_variable
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.treatments import Treatment, data_treatment


def keys_of(query: Query, variable: xr.Variable) -> list[str]:
    """The query's coordinates that a variable has, in the order of its dimensions."""
    dims = list(map(str, variable.dims))
    by_dim = {dim: [dim] for dim in query.dims}
    if query.true and (found := query.lookup.geolocation.georeference(dims, variable)):
        by_dim[min(found.dims, key=dims.index)] = query.true
    if levels := query.levels_of(variable):
        by_dim[levels.level_dim] = [str(query.vertical)]
    return [key for dim in dims for key in by_dim.get(dim, ())]


def chosen_at_points(query: Query) -> list[str]:
    """The variables asked for or, by default, all that have every coordinate of the points."""
    names, variables = query.grid.names, query.grid.dataset.variables
    if apart := [name for name in names.asked if not _is_along(query, name)]:
        raise CallError(f"{apart[0]} is not a field along {query.listing}; leave it out of --var")
    if names.asked:
        return names.asked
    usable, skipped = [], dict[str, list[str]]()
    for name in names.data:
        keys = keys_of(query, variables[name])
        keys = [query.leaders.get(key, key) for key in keys]
        if lacking := [query.coordinates[key].name for key in query.given if key not in keys]:
            skipped.setdefault(f"no axis {' or '.join(lacking)}", []).append(name)
        elif not is_numeric(variables[name]):
            skipped.setdefault("not numbers", []).append(name)
        else:
            usable.append(name)
    if not usable:
        raise CallError(
            f"no variable has all of the axes {query.listing}; "
            f"choose with --var from {listing(names.data)}"
        )
    for reason, group in skipped.items():
        note(f"skipped {listing(group, 40)}: {reason}")
    return usable


def chosen_on_grid(query: Query, kept: list[str], stale: set[str]) -> list[str]:
    """The data along any of the query's axes, among the `kept` variables that are not `stale`."""
    names, variables = query.grid.names, query.grid.dataset.variables
    data = [name for name in kept if name in names.data]
    fields = [name for name in data if is_numeric(variables[name]) and _is_along(query, name)]
    if not data:
        raise DataError(
            f"there is nothing to resample, as {listing(names.data, 5)} only describe the grid; "
            "give a file of data too, or give this one to --like"
        )
    if not fields:
        raise CallError(f"none of {listing(data)} is a field along {query.listing}; see --var")
    if stale.issuperset(fields):
        raise CallError(
            f"{listing(fields)}: such values belong to the old cells, as areas and weights do, "
            "and would be wrong on new ones; --var interpolates them all the same"
        )
    return [name for name in fields if name not in stale]


def outdated_support(query: Query, leaves_grid: bool) -> set[str]:
    """What describes only the old levels or, if the results leave it, the old horizontal grid."""
    names = {name for dim in query.level_dims for name in query.lookup.levels.supporting(dim)}
    return names | (query.grid.names.roles.named_by("grid_mapping") if leaves_grid else set())


def _is_along(query: Query, name: str) -> bool:
    """Whether a variable lies along any of the query's axes, and is not itself such an axis."""
    is_axis = name in query.grid.names.coordinate_names.values()
    return not is_axis and not query.replaced_dims.isdisjoint(
        query.grid.dataset.variables[name].dims
    )


class Selection:
    """The treatments of those of the data variables `names` that the query can be applied to.

    The others are skipped with a note, or with a warning if they were asked for by name. If none
    is left, the first one's obstacle is the error. `onto_target` says that vectors are to lie along
    the axes of a new grid, and that those are not east and north.
    """

    def __init__(self, query: Query, names: Sequence[str], onto_target: bool = False) -> None:
        self.query, self.dataset = query, query.grid.dataset
        self._levels: dict[object, Source] = {}
        self._obstacles: dict[str, str] = {}
        self.treatments = self._without_shadowed(self._usable(self._without_inputs(names)))
        pairs = pairs_to_turn(query, self.treatments, self._obstacles, onto_target)
        #: The pairs of components to turn.
        self.vectors = list(pairs)
        self._tell()
        self.treatments = with_directions(query, self.treatments, pairs, onto_target)

    def _without_inputs(self, names: Sequence[str]) -> list[str]:
        """The names, less the vertical coordinate's and those of Hermite derivatives."""
        query = self.query
        names = [
            n for n in names if not query.vertical or n != query.lookup.name_of(query.vertical)
        ]
        if not names:
            raise CallError("--var names only the coordinate that gives the levels; name a field")
        if not query.options.hermite or query.grid.names.asked:
            return names
        pattern = "|".join(rf"d[0-9]*{re.escape(name)}_d.+" for name in names)
        return [name for name in names if not re.fullmatch(pattern, name)]

    def _usable(self, names: list[str]) -> dict[str, Treatment]:
        usable, skipped = {}, dict[str, list[str]]()
        first_obstacle = None
        # A bound that is meant for the data would ruin the surface pressure beside them.
        is_clipped, asked = self.query.clip_of(BARE) is not None, self.query.grid.names.asked
        terms = self.query.lookup.levels.terms_of(names) - set(asked) if is_clipped else set()
        for name in names:
            try:
                levels = self._checked_levels(name)
            except GridsplineError as obstacle:
                first_obstacle = first_obstacle or type(obstacle)(f"{name}: {obstacle}")
                self._obstacles[name] = str(obstacle)
                skipped.setdefault(str(obstacle), []).append(name)
                continue
            keys = keys_of(self.query, self.dataset.variables[name])
            found = data_treatment(self.query, name, keys)
            clip = self.query.clip_of(name, is_bare_too=False) if name in terms else found.clip
            usable[name] = replace(found, levels=levels, clip=clip)
        if not usable:
            raise first_obstacle or CallError(f"no variable is a field along {self.query.listing}")
        for reason, group in skipped.items():
            (warn if asked else note)(f"skipped {listing(group)}: {reason}")
        return usable

    def _checked_levels(self, name: str) -> tuple[Source, str] | None:
        """A variable's `Treatment.levels`; raises whatever keeps the query from applying to it."""
        query, variable = self.query.of(name), self.dataset.variables[name]
        locator, levels = sources.locator_of(query, variable), query.levels_of(variable)
        handled = {*query.dims, *(locator.dims if locator else ())}
        handled |= {levels.level_dim} if levels else set()
        if stray := [d for d in variable.dims if d in query.replaced_dims - handled]:
            keys = query.true if stray[0] in query.horizontal_dims else [str(query.vertical)]
            lacking = " and ".join(map(query.lookup.name_of, keys))
            raise DataError(f"there is no {lacking} on {listing(stray)}")
        if levels is None:
            return None
        if variable.dtype.kind == "c":
            raise CallError(f"complex values cannot be interpolated to {levels.name}")
        # The coordinate has the precision of the results, which says how near a level is on it.
        dtype = np.dtype(query.options.dtype or Packing.of(variable).dtype)
        key = query, levels, dtype, query.grid.names.roles.land_masks(name)
        source = self._levels.get(key) or sources.levels_source(query, levels, name, dtype)
        placed = source.locator.dims if source.locator and locator else ()
        own = {*variable.dims, *placed, *query.level_dims}
        if foreign := [dim for dim in levels.dims if dim not in own]:
            raise DataError(
                f"{levels.name} lies on other axes ({listing(foreign)}); staggered variables need "
                "true latitudes and longitudes too"
            )
        return self._levels.setdefault(key, source), levels.level_dim

    def _without_shadowed(self, treatments: dict[str, Treatment]) -> dict[str, Treatment]:
        """The treatments, less those of variables that have the name of a new derivative."""
        derived = {output for t in treatments.values() for output in list(t.outputs)[1:]}
        if replaced := [name for name in treatments if name in derived]:
            note(f"skipped {listing(replaced)}: new results take their names")
        return {name: t for name, t in treatments.items() if name not in derived}

    def _tell(self) -> None:
        """Give the notes and warnings about the variables, each kind in one line."""
        query, treatments = self.query, self.treatments
        if names := [name for name, t in treatments.items() if t.is_category]:
            holds, take = ("holds", "it takes") if len(names) == 1 else ("hold", "they take")
            note(f"{listing(names)} {holds} flags or categories: {take} the nearest node")
        for name in (name for name, t in treatments.items() if not t.is_category):
            warn_of_variable(name, self.dataset.variables[name], query.options.memory_bytes)
        self._warn_of_land()
        jumping = {
            f"{query.lookup.name_of(key)} above order {query.of(t.name).scheme(key).m}"
            for t in treatments.values()
            for derivative in t.derivatives
            for key in derivative
            if derivative.count(key) > query.of(t.name).scheme(key).m
        }
        if jumping:
            warn(f"derivatives along {listing(sorted(jumping))} jump between cells")

    def _warn_of_land(self) -> None:
        """Name the variables that are masked as ROMS's land, and those whose land is unknown."""
        roles, variables = self.query.grid.names.roles, self.dataset.variables
        masks = {name: roles.land_masks(name) for name in self.treatments}
        warn_of_land_masks(
            {n: masks[n] for n, t in self.treatments.items() if t.source.codec.land_masks}
        )
        if names := [n for n in masks if not masks[n] and has_lost_roms_land(n, variables[n])]:
            warn(
                f"{listing(names)}: land is taken for water, as ROMS's mask is not here; give the "
                "whole dataset, with mask_rho, mask_u and mask_v"
            )


# --- The pairs of ``--vector``, and what each result says of its direction


def pairs_to_turn(
    query: Query,
    treatments: Mapping[str, Treatment],
    obstacles: Mapping[str, str],
    onto_target: bool,
) -> dict[tuple[str, str], bool]:
    """The (x, y) components that are to be turned, and whether they lie along the field's grid.

    `obstacles` says why a variable was skipped.
    """
    pairs = {}
    for words in query.options.vectors:
        x, y = (query.grid.names.roles.asked([word])[0] for word in words)
        is_along_grid = _is_along_grid(query, x, y, onto_target)
        if not is_along_grid and not onto_target:
            continue
        for name in (x, y):
            found = treatments.get(name)
            if name in obstacles:
                raise CallError(f"--vector {x},{y}: {name} was skipped, since {obstacles[name]}")
            if not found or found.is_category or found.source.components > 1:
                raise CallError(f"--vector {x},{y}: {name} is not a real field of this result")
        pairs[x, y] = is_along_grid
    return pairs


def with_directions(
    query: Query,
    treatments: Mapping[str, Treatment],
    pairs: Mapping[tuple[str, str], bool],
    onto_target: bool,
) -> dict[str, Treatment]:
    """The treatments, with attributes that say which way each component points.

    Components that leave their grid unturned get a warning. A result on the grid's own axes is
    still that grid's, and its components with it.
    """
    describe = vectors.attributes_along_grid if onto_target else vectors.turned_attributes
    changed, treatments = {}, dict(treatments)
    for (x, y), is_along_grid in pairs.items():
        changed[x] = describe(treatments[x].outputs[x][0], "east")
        changed[y] = describe(treatments[y].outputs[y][0], "north")
        treatments |= {n: replace(treatments[n], is_along_grid=is_along_grid) for n in (x, y)}
    is_grid_relative = query.lookup.geolocation.is_grid_relative
    names = [n for n in treatments if query.true and n not in changed and is_grid_relative(n)]
    if names:
        warn(
            f"{listing(names)}: these components lie along the grid's axes, not east and north; "
            "--vector U,V turns a pair"
        )
        changed |= {n: vectors.unturned_attributes(treatments[n].outputs[n][0]) for n in names}
    return treatments | {
        n: replace(t, outputs=t.outputs | {n: (changed[n], t.outputs[n][1])})
        for n, t in treatments.items()
        if n in changed
    }


def _is_along_grid(query: Query, x: str, y: str, onto_target: bool) -> bool:
    """Whether a pair lies along a grid that may be turned. One that cannot be mended is refused."""
    pair = {name: query.grid.dataset.variables[name] for name in (x, y)}
    if any(map(vectors.is_left_unturned, pair.values())):
        raise DataError(
            f"{x} and {y} lie along the axes of the grid that they were interpolated from, so they "
            "cannot be turned here; give --vector when you resample that grid"
        )
    is_curved = bool(query.lookup.geolocation.names)
    if not is_curved and not query.grid.names.has_true_axes:
        raise CallError("--vector needs a grid's true coordinates; --crs may give them")
    is_along = is_curved and not any(vectors.is_east_or_north(*item) for item in pair.items())
    if is_along or onto_target:
        standard_names = (text_attribute(variable, "standard_name") for variable in pair.values())
        if vectors.are_swapped(x, y) or vectors.are_swapped(*standard_names):
            raise CallError(f"--vector takes the component along x first; give {y},{x}")
    elif is_curved:
        warn(
            f"{x} and {y} are not turned, since their attributes say that they point east and "
            "north already; if they lie along the grid, correct those"
        )
    else:
        note(f"{x} and {y} need no turning: the grid's axes point east and north")
    return is_along
