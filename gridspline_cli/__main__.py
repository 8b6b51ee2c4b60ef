"""``python -m gridspline_cli`` is the ``gridspline`` command."""

from gridspline_cli.commands.main import run

if __name__ == "__main__":
    run()
