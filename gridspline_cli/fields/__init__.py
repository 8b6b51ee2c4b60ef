"""Labelled fields: what coordinates mean, which blocks a request needs, and its results."""
