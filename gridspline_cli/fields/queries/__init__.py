"""The coordinates in which points and targets are given, be they axes of the field or not.

Start with `lookup`, which finds the axis, true coordinate or vertical coordinate that a word
names. A `query` is the set of them that one request uses, each with its scheme and policy.
"""
