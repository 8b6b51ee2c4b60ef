"""Pressure, height and depth on model levels, from the formula that a dataset describes.

Start with `levels`, which says what can be computed and how. `conventions` finds a dataset's
formula, by CF or by a model's own names, and `formulas` has the arithmetic of each.
"""
