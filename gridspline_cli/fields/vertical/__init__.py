"""Pressure, height and depth on model levels, from the formula that a dataset describes.

Start with `levels.py`, which says what can be computed and how. `definitions.py` finds a dataset's
formula and its terms, by CF or by a model's own names, and `formulas.py` has the arithmetic.
"""
