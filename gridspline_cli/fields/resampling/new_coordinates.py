"""The coordinates that a new horizontal grid or new levels bring, and their ties to the results."""

import xarray as xr

from gridspline_cli.errors import CallError
from gridspline_cli.fields.cf.attributes import drop_grid_mapping, linked, set_coordinates
from gridspline_cli.fields.resampling.targets import Targets


class NewCoordinates:
    """The `variables` that describe the targets, other than the field's own axes."""

    def __init__(self, targets: Targets) -> None:
        query, grid = targets.query, targets.grid
        self._grid, self._old_places = grid, query.lookup.geolocation.stored_names
        self.variables = dict(grid.variables) if grid else {}
        #: Those of them that each result on the new grid names as its coordinates.
        self.auxiliaries = grid.links.get("coordinates", "").split() if grid else []
        if key := query.vertical:
            name, attrs = query.lookup.name_of(key), query.attributes(key)
            self.variables[name] = xr.Variable(name, targets.levels, attrs, {"_FillValue": None})

    def linked(self, output: xr.Variable) -> xr.Variable:
        """An output, made to name the coordinates and the mapping of a new horizontal grid."""
        grid = self._grid
        if grid is None or not set(grid.dims) <= set(output.dims):
            return output
        replaced = {*self._old_places, *self.variables}
        older = [name for name in linked(output, ["coordinates"]) if name not in replaced]
        set_coordinates(output, [*self.auxiliaries, *older])
        drop_grid_mapping(output)
        output.attrs |= {key: text for key, text in grid.links.items() if key != "coordinates"}
        return output

    def clashes(self, name: str, variable: xr.Variable) -> bool:
        """Whether an old variable has the name of something new, or a new dimension's name."""
        sizes = {dim: size for new in self.variables.values() for dim, size in new.sizes.items()}
        has_other_size = any(sizes.get(dim, size) != size for dim, size in variable.sizes.items())
        return name in self.variables or name in sizes or has_other_size

    def added_to(self, variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
        """The new coordinates, and then these results."""
        if taken := [name for name, variable in variables.items() if self.clashes(name, variable)]:
            raise CallError(
                f"{taken[0]} or one of its axes has the name of a coordinate of the new grid; "
                "leave it out with --var"
            )
        return self.variables | variables
