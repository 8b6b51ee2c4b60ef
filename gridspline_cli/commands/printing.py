"""Reports for people to read."""

import json
import sys
from collections.abc import Sequence
from typing import Any

import click

from gridspline_cli.commands import streams
from gridspline_cli.files.formats.file_names import printable
from gridspline_cli.files.outputs.destination import Destination


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Indented rows whose cells line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def show(facts: Any, lines: list[str], as_json: bool, destination: Destination | None) -> None:
    """Print or save a report: its `facts` as JSON, or else its `lines`."""
    as_json = as_json or (destination is not None and destination.format == ".json")
    show_text(json.dumps(facts, indent=2) if as_json else "\n".join(lines), destination)


def show_text(text: str, destination: Destination | None) -> None:
    """Save a text, or print it if there is no `destination`."""
    text = printable(text)
    if destination is not None:
        with destination.writing() as path:
            path.write_text(text + "\n", encoding="utf-8")
        return
    try:
        click.echo(text)
    except BrokenPipeError:  # the reader has gone, but a picture may still be wanted
        streams.abandon_stream(sys.stdout)
