"""Running the program, in this process or as one of its own."""

import csv
import io
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from click.testing import CliRunner

from gridspline_cli.commands.main import gridspline

ROOT = Path(__file__).parent.parent
PROGRAM = [sys.executable, "-m", "gridspline_cli"]


class Outcome(NamedTuple):
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out, newline="")))

    def texts(self, name):
        return [row[name] for row in self.rows]

    def numbers(self, name):
        return np.array(self.texts(name), float)


def invoke(command, code=0, stdin=None):
    """Run a command line, which must end with this exit code and without a traceback."""
    result = CliRunner().invoke(gridspline, shlex.split(command), stdin, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return Outcome(result.stdout, result.stderr)
