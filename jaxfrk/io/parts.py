"""Naming one sheet or layer of a file, as in `survey.xlsx#2020`."""

from collections.abc import Sequence
from pathlib import Path

from jaxfrk.errors import JaxfrkError


def choose_part(path: Path, part: str | None, names: Sequence[str], noun: str) -> str:
    """Return the part that was named, or else the only one."""
    if part in names or (part is None and len(names) == 1):
        return part or names[0]
    if not names:
        raise ValueError("it is empty")
    listed = ", ".join(map(repr, names))
    raise JaxfrkError(f"{path} has the {noun}s {listed}. Name one after a #, as in '{path}#{names[0]}'.")
