"""What the CF conventions, and the habits of common models, say about one variable.

Start with `variable_roles`, which tells data from the variables that describe it.
`coordinate_kinds` recognises latitude, longitude and time, and `packing` turns stored numbers
into values.
"""
