"""Progress, warnings and errors on a terminal."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

import typer

from jaxfrk.errors import JaxfrkError, JaxfrkWarning


@contextlib.contextmanager
def reporting(quiet: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows progress. Warnings become one line each; an error, one line and exit code 1."""
    try:
        with warnings.catch_warnings(), _progress(quiet) as show:
            warnings.simplefilter("always", JaxfrkWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
            yield show
    except (JaxfrkError, MemoryError) as error:
        _say(f"Error: {error}" if isinstance(error, JaxfrkError) else "Error: Out of memory. Lower --resolution.")
        raise typer.Exit(1) from None


@contextlib.contextmanager
def _progress(quiet: bool) -> Iterator[Callable[[str], None]]:
    if quiet or not sys.stderr.isatty():
        yield (lambda _: None) if quiet else _say
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("Reading", total=None)
        yield lambda text: progress.update(task, description=text)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
