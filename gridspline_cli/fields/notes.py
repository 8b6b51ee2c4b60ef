"""What the user is told beside the results, through the logger ``gridspline_cli``."""

import logging

from gridspline_cli.keywords import worded

_LOGGER = logging.getLogger("gridspline_cli")


def note(message: str) -> None:
    """Say what was assumed or done."""
    _LOGGER.info(worded(message))


def warn(message: str) -> None:
    """Say that a result may not be what was meant. Python shows this unasked."""
    _LOGGER.warning(worded(message))
