"""The one error and the one warning that the table layer raises."""

import contextlib
import contextvars
import importlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Result = TypeVar("Result")


class JaxfrkError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class JaxfrkWarning(UserWarning):
    """The result stands, but something about it needs attention."""


_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held warnings", default=None)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` in a list, in place of showing them. Other threads are not affected."""
    token = _held.set(messages := list[str]())
    try:
        yield messages
    finally:
        _held.reset(token)


def unless_troubled(function: Callable[[], Result]) -> Result | None:
    """Return a function's result, or None if it warns or raises our error. That is then not shown."""
    with contextlib.suppress(JaxfrkError), holding_warnings() as messages:
        result = function()
        return None if messages else result
    return None


def warn(message: str) -> None:
    """Warn at the line that called into the package."""
    if (held := _held.get()) is not None:
        return held.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("jaxfrk.", "contextlib")):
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


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise JaxfrkError(f"This needs {package}. Install it with: pip install 'jaxfrk[{extra}]'") from None
