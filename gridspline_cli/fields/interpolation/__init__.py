"""Planning results at points.

Start with `planner`, which chooses the variables and describes the result. `pieces` cuts the work
to fit in memory, and `points_by_block` finds which points need which block.
"""
