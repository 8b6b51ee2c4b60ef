"""A dataset's axes, made ready for the engine.

Start with `grid`: a `Grid` gives each dimension a `Coordinate`, which ties the engine's ascending
axis to the stored nodes. `lookup` finds the axis that a user's word names, and `reader` reads the
values that are given for it.
"""
