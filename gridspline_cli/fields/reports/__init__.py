"""The facts behind `gridspline info`, `gridspline compare` and `resample --plot`.

Each module gives plain data; printing and drawing belong to the layers above.
"""
