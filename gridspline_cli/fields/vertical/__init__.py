"""Pressure, height and depth on model levels, from the formula that a dataset describes."""
