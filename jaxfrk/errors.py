"""The one error and the one warning that the table layer raises."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator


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


@contextlib.contextmanager
def explaining(context: str) -> Iterator[None]:
    """Turn a lower layer's `ValueError` into a `JaxfrkError` that begins with the context."""
    try:
        yield
    except JaxfrkError:
        raise
    except ValueError as error:
        raise JaxfrkError(f"{context} {error}") from error
