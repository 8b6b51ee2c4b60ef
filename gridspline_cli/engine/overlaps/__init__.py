"""Means over new cells that keep the totals of the old ones.

One idea serves every grid. The old cells are cut by the new ones into *overlaps*. An overlap's
value is its old cell's mean, plus a *deviation* that comes from a spline. A cell's deviations,
weighted by their sizes, sum to zero. A new cell is the weighted mean of its valid overlaps. So
totals and constants are kept whatever the spline does, and:

- with no deviations, the result is the plain average by overlaps;
- bounds are held by scaling all of one old cell's deviations by one factor (`limits`);
- beside a hole an old cell steps down as a whole, to a narrower spline or to none;
- the part of an old cell that lies beyond the new ones is an overlap too.

`along_axis` does this for one axis at a time, and `banded` is its short cut. Where two grids are
not aligned, `polygons` finds the overlaps, with the arithmetic of `clipping`, and `corners` gives
it the cells of each kind of grid.
"""
