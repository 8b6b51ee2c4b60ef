"""The facts behind `gridspline info`, `gridspline compare` and `resample --plot`.

Start with `info.py`, `compare.py` or `views.py`, one for each. Each gives plain data;
printing and drawing belong to the layers above.
"""
