"""Opening what a command names: its field, the grid of --like, and the nodes of --coord.

Start with `field`. Several files become one field in `join`, which takes its axes from
`join_axes` and its values from `join_values`. `join_grids` tells whether they lie on one grid.
"""
