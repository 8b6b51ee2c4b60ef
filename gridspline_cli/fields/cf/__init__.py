"""What the CF conventions, and the habits of common models, say about one variable.

Start with `variable_roles`, which tells data from the variables that describe it.
`coordinate_kinds` recognises latitude, longitude and time, `packing` turns stored numbers into
values, and `time_units` numbers into dates. All spellings of units are in `units`, and all reading
of one variable's links to others is in `attributes`.
"""
