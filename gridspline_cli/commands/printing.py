"""Reports for people to read."""

import json
from collections.abc import Sequence
from typing import Any

import click

from gridspline_cli.files.outputs.destination import Destination


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Indented rows whose cells line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def show(facts: Any, lines: list[str], as_json: bool, destination: Destination | None) -> None:
    """Print or save a report: its `facts` as JSON, or else its `lines`."""
    as_json = as_json or (destination is not None and destination.format == ".json")
    text = json.dumps(facts, indent=2) if as_json else "\n".join(lines)
    if destination is None:
        click.echo(text)
        return
    with destination.writing() as path:
        path.write_text(text + "\n", encoding="utf-8")
