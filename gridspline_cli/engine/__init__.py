"""Axes, weights and their sums at points and on grids. Arrays only."""
