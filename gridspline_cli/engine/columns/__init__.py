"""Splines along columns whose nodes differ from one column to the next.

Start with `sums`, the one function that callers use. `cells` finds each target's cell, `formula`
is the spline's arithmetic, and `batches` shares the work between NumPy and the compiled code.
"""
