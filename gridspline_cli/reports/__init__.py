"""The facts behind `gridspline info`, `gridspline compare` and `resample --plot`.

Start at ``info.py``, ``compare.py`` or ``plot_data.py``. Each gives plain data; printing and
drawing belong to the layers above.
"""
