"""Writing results while they are computed.

Start with `on_grid` for `resample`, or `at_points` for `interpolate`. Both write through a
`destination`, so that a file appears only when it is whole. `plots` draws the pictures.
"""
