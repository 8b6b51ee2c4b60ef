"""The join of files, which is in `join_files`."""

from gridspline_cli.files.inputs.join_files import joined

__all__ = ["joined"]
