"""The one error and the one warning that the table layer raises."""

import inspect
import warnings


class JaxfrkError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class JaxfrkWarning(UserWarning):
    """The result stands, but something about it needs attention."""


def warn(message: str) -> None:
    """Warn at the line that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxfrk."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxfrkWarning, stacklevel=level)
