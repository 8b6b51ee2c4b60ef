"""Tables of points, in any format.

Start with `table`, the interface that each reader gives. `match_columns` finds the columns that
hold coordinates, and `points` reads them as numbers, a batch of rows at a time.
"""
