"""Planning results on a new grid.

Start with `planner`, which decides what becomes of each variable. `targets` turns options such as
--factor into new nodes, and `pieces` cuts the work to fit in memory.
"""
