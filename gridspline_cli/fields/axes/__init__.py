"""A dataset's axes, made ready for the engine.

Start with `grid.py`: a `Grid` gives each dimension a `Coordinate` (`coordinate.py`), which ties the
engine's ascending axis to the stored nodes. `lookup.py` finds the axis that a user's word names,
and `typed_values.py` reads the values that are given for it.
"""
