"""What the CF conventions, and the habits of common models, say about a dataset's variables.

Start with `roles.py`, which tells data from the variables that describe it. `coordinates.py`
recognises latitude, longitude and time, `packing.py` turns stored numbers into values, and
`time.py` numbers into dates, whose unusual bounds `time_bounds.py` reads. `unstructured.py` finds
dimensions that are no axes. Links between variables are read in `attributes.py`, units in
`units.py`, and models' own names in `models.py`.
"""
