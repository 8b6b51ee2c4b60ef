"""One variable's way from stored numbers to results.

Start with `source`, a variable prepared for interpolation. `treatment` decides how each variable
is prepared, `codecs` convert its numbers, and `result_metadata` describes what comes out.
"""
