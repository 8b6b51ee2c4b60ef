"""Tables of points, in any format.

Start with `table`, the interface that each format's reader gives, and `open_table`, which chooses
the reader. `match_columns` finds the columns that hold coordinates, and `points` reads them as
numbers, a batch of rows at a time.
"""
