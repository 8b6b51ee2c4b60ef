"""Splines on plain arrays: axes, weights, and their sums at points, on grids and along columns.

Start with `spline`, which puts the parts together for `GridSpline`. An `axis` turns a coordinate
into a cell and a fraction; a `Basis` (`weights`) turns those into a stencil's weights, from
`tables`; and a `recipe` says what to sum, and what to do about missing nodes. `points` and `grids`
carry a recipe out. `mesh/` finds places on curvilinear grids, and `columns` sums along levels that
differ by column. All runs on NumPy; `handover` decides when the compiled `kernels/` take over.
"""
