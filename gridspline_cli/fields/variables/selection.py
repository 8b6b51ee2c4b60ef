"""Which data variables a query can be applied to, and the treatments of all of them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from gridspline_cli.errors import CallError, DataError, GridsplineError, listing
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.cf.variable_roles import formula_terms_of, lacks_land_mask, land_mask_of
from gridspline_cli.fields.notes import note, warn
from gridspline_cli.fields.queries.query import Query
from gridspline_cli.fields.variables import sources, treatment
from gridspline_cli.fields.variables.checks import warn_of_variable
from gridspline_cli.fields.variables.source import Source
from gridspline_cli.fields.variables.treatment import Treatment
from gridspline_cli.fields.variables.vector_pairs import pairs_to_turn, with_directions
from gridspline_cli.fields.vertical.conventions import level_definitions


def keys_of(query: Query, variable: xr.Variable) -> list[str]:
    """The query's coordinates that a variable has, in the order of its dimensions."""
    dims = list(map(str, variable.dims))
    by_dim = {dim: [dim] for dim in query.dims}
    if query.true and (found := query.lookup.geolocation.georeference(dims, variable)):
        by_dim[min(found.dims, key=dims.index)] = query.true
    if levels := query.levels_of(variable):
        by_dim[levels.level_dim] = [str(query.vertical)]
    return [key for dim in dims for key in by_dim.get(dim, ())]


class Selection:
    """The treatments of those of the data variables `names` that the query can be applied to.

    The others are skipped with a note, or with a warning if they were asked for by name. If none
    is left, the first one's obstacle is the error.
    """

    def __init__(self, query: Query, names: Sequence[str]) -> None:
        self.query, self.dataset = query, query.grid.dataset
        self._levels: dict[object, Source] = {}
        self._obstacles: dict[str, str] = {}
        self.treatments = self._without_shadowed(self._usable(self._without_inputs(names)))
        #: The pairs of components to turn east and north.
        self.vectors = pairs_to_turn(query, self.treatments, self._obstacles)
        self._tell()
        self.treatments = with_directions(query, self.treatments, self.vectors)

    def _without_inputs(self, names: Sequence[str]) -> list[str]:
        """The names, less the vertical coordinate's and those of Hermite derivatives."""
        query = self.query
        names = [
            n for n in names if not query.vertical or n != query.lookup.name_of(query.vertical)
        ]
        if not query.options.hermite or query.grid.names.asked:
            return names
        pattern = "|".join(rf"d[0-9]*{re.escape(name)}_d.+" for name in names)
        return [name for name in names if not re.fullmatch(pattern, name)]

    def _usable(self, names: list[str]) -> dict[str, Treatment]:
        usable, skipped = {}, dict[str, list[str]]()
        first_obstacle = None
        # A bound that is meant for the data would ruin the surface pressure beside them.
        is_clipped, asked = self.query.options.bounds is not None, self.query.grid.names.asked
        terms = self._terms(names) - set(asked) if is_clipped else set()
        for name in names:
            try:
                levels = self._checked_levels(name)
            except GridsplineError as obstacle:
                first_obstacle = first_obstacle or type(obstacle)(f"{name}: {obstacle}")
                self._obstacles[name] = str(obstacle)
                skipped.setdefault(str(obstacle), []).append(name)
                continue
            keys = keys_of(self.query, self.dataset.variables[name])
            found = treatment.data_treatment(self.query, name, keys)
            usable[name] = replace(found, levels=levels, clip=None if name in terms else found.clip)
        if not usable:
            raise first_obstacle or CallError(f"no variable is a field along {self.query.listing}")
        for reason, group in skipped.items():
            (warn if asked else note)(f"skipped {listing(group)}: {reason}")
        return usable

    def _terms(self, names: list[str]) -> set[str]:
        """The variables that define the levels of the others, by CF or by a model's own names."""
        terms, variables = set(formula_terms_of(self.dataset, names)), self.dataset.variables
        for dim, definition in level_definitions(self.dataset).items():
            own = set(definition.terms.values())
            if any(dim in variables[name].dims for name in names if name not in own):
                terms |= own
        return terms

    def _checked_levels(self, name: str) -> tuple[Source, str] | None:
        """A variable's `Treatment.levels`; raises whatever keeps the query from applying to it."""
        query, variable = self.query, self.dataset.variables[name]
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
        key = levels, dtype, land_mask_of(self.dataset, name)
        source = self._levels.get(key) or sources.levels_source(query, levels, name, dtype)
        placed = source.locator.dims if source.locator and locator else ()
        if foreign := [dim for dim in levels.dims if dim not in (*variable.dims, *placed)]:
            raise DataError(
                f"{levels.name} lies on other axes ({listing(foreign)}); staggered variables need "
                "true latitudes and longitudes too"
            )
        return self._levels.setdefault(key, source), levels.level_dim

    def _without_shadowed(self, treatments: dict[str, Treatment]) -> dict[str, Treatment]:
        """The treatments, less those of variables that have the name of a new derivative."""
        derived = {output for t in treatments.values() for output in list(t.outputs)[1:]}
        if replaced := [name for name in treatments if name in derived]:
            note(f"skipped {listing(replaced)}: the new derivatives take their names")
        return {name: t for name, t in treatments.items() if name not in derived}

    def _tell(self) -> None:
        """Give the notes and warnings about the variables, each kind in one line."""
        query, treatments = self.query, self.treatments
        if names := [name for name, t in treatments.items() if t.is_category]:
            holds = (
                "holds flags or categories: it takes"
                if len(names) == 1
                else "hold flags or categories: they take"
            )
            note(f"{listing(names)} {holds} the nearest node")
        for name in (name for name, t in treatments.items() if not t.is_category):
            warn_of_variable(name, self.dataset.variables[name], query.options.memory_bytes)
        if names := [name for name in treatments if lacks_land_mask(self.dataset, name)]:
            warn(
                f"{listing(names)}: land is taken for water, as ROMS's mask is not here; give the "
                "whole dataset, with mask_rho, mask_u and mask_v"
            )
        jumping = {
            f"{query.lookup.name_of(key)} above order {query.scheme(key).m}"
            for t in treatments.values()
            for derivative in t.derivatives
            for key in derivative
            if derivative.count(key) > query.scheme(key).m
        }
        if jumping:
            warn(f"derivatives along {listing(sorted(jumping))} jump between cells")
