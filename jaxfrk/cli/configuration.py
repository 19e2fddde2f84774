"""Reading a run's TOML file. It holds only values, and every key and type is checked before any work starts."""

import difflib
import tomllib
from collections.abc import Collection
from datetime import date, datetime
from pathlib import Path
from typing import Any

from jaxfrk.errors import JaxfrkError

_MOST_BYTES = 2**20
# A kind of value is a tuple of types. `[kind]` is a list of that kind, and `{str: kind}` a table of it.
_TEXT, _NUMBER, _WHOLE, _PATH = (str,), (int, float), (int,), (Path,)
_TEXTS, _NUMBERS, _EACH = (str, [_TEXT]), (int, float, [_NUMBER]), (str, {str: _TEXT})
_TIMES = ([(str, int, float, date, datetime)],)
_BLOCK, _CONSTANTS = (str, *_NUMBERS), ({str: (str, int, float, bool)},)
_PLACES: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(["data", "out", "cells"], _PATH),
    "grid": (int, [_WHOLE]),
    "spacing": _NUMBERS,
    "bounds": (Path, [_NUMBER]),
    "at": _TIMES,
    "constants": _CONSTANTS,
    "block": _BLOCK,
    **dict.fromkeys(["crs", "target", "aggregate", "scale"], _TEXT),
}
_SECTIONS: dict[str, dict[str, tuple[Any, ...]]] = {
    "fit": {
        "data": _PATH,
        "formula": (*_TEXTS, {str: _TEXT}),
        "coords": _TEXTS,
        "out": _PATH,
        "std": (*_EACH, *_NUMBER),
        "missing": (str, *_NUMBERS),
        "resolution": _NUMBER,
        **dict.fromkeys(["family", "link", "trials", "exposure", "aggregate", "weights", "censored"], _EACH),
        **dict.fromkeys(["time", "dynamics", "method", "manifold", "basis", "prior", "warp", "by", "dtype"], _TEXT),
        "kernel": _TEXT,
        "block": _BLOCK,
        "varying": (*_TEXTS, {str: _TEXTS}),
        "conditional": ({str: _TEXTS},),
        "baus": _PATH,
        "barrier": _PATH,
        "stream": (bool,),
        "devices": (str, int),
        "neighbours": (str, int),
        "checkpoint": _PATH,
        "seed": _WHOLE,
    },
    "predict": _PLACES | {"level": _NUMBER, "quantiles": _NUMBERS, "exceed": _NUMBERS},
    "simulate": _PLACES | {"draws": _WHOLE, "seed": _WHOLE},
    "total": {
        **dict.fromkeys(["data", "out", "plot"], _PATH),
        **dict.fromkeys(["variable", "scale"], _TEXT),
        "by": _TEXTS,
        "area": (str, *_NUMBER),
        "at": (str, *_TIMES),
        "level": _NUMBER,
    },
    "score": {
        "data": _PATH,
        "folds": _WHOLE,
        "blocks": (str, *_NUMBER),
        "level": _NUMBER,
        **dict.fromkeys(["groups", "variable", "scale"], _TEXT),
    },
    "plot": {
        **dict.fromkeys(["out", "data"], _PATH),
        **dict.fromkeys(["kind", "group", "variable", "scale", "cmap"], _TEXT),
        "at": _TIMES,
        "constants": _CONSTANTS,
        "slices": ({str: _NUMBERS},),
        "direction": (str, *_NUMBERS),
    },
}
_REQUIRED = {"fit": ["data", "formula"], "predict": ["out"], "simulate": ["out"], "plot": ["out"]}
_NOUNS = {str: "text", Path: "a path", int: "a whole number", float: "a number", bool: "true or false"}

Configuration = dict[str, list[dict[str, Any]]]


def read_configuration(path: Path) -> Configuration:
    """Return the tables of each section, with paths taken from the file's own folder."""
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise ValueError("it is over a megabyte long")
        found = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise JaxfrkError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise JaxfrkError(f"{path} is not valid TOML: {error}.") from None
    _check_keys(found, _SECTIONS, f"{path} has no section")
    sections = {name: [tables] if isinstance(tables := found.get(name, []), dict) else tables for name in _SECTIONS}
    for name, tables in sections.items():
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise JaxfrkError(f"In {path}, {name} must be a section. Write [{name}] on a line of its own.")
    if len(sections["fit"]) != 1 or len(sections["score"]) > 1:
        raise JaxfrkError(f"{path} needs one [fit] section, and at most one [score].")
    return {name: [_checked(table, name, path) for table in tables] for name, tables in sections.items()}


def _checked(table: dict[str, Any], section: str, path: Path) -> dict[str, Any]:
    kinds = _SECTIONS[section]
    _check_keys(table, kinds, f"[{section}] in {path} has no key")
    for key in _REQUIRED.get(section, ()):
        if key not in table:
            raise JaxfrkError(f"[{section}] in {path} needs the key {key!r}.")
    for key, value in table.items():
        if not _matches(value, kinds[key]):
            raise JaxfrkError(f"In [{section}] of {path}, {key!r} takes {_described(kinds[key])}; got {value!r}.")
    return {
        key: path.parent / value if Path in kinds[key] and isinstance(value, str) else value
        for key, value in table.items()
    }


def _check_keys(keys: Collection[str], known: Collection[str], subject: str) -> None:
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1)
            homes = [f"It belongs in [{name}]." for name, kinds in _SECTIONS.items() if key in kinds]
            hint = homes[0] if homes else f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(known)}."
            raise JaxfrkError(f"{subject} {key!r}. {hint}")


def _matches(value: Any, kind: tuple[Any, ...]) -> bool:
    if isinstance(value, list | dict):
        inner: Any = 0 if isinstance(value, list) else str
        items = value if isinstance(value, list) else value.values()
        return any(all(_matches(x, each[inner]) for x in items) for each in kind if isinstance(each, type(value)))
    if Path in kind:
        return isinstance(value, str) and bool(value) and "\0" not in value
    return type(value) in kind and not (type(value) is int and abs(value) >= 2**31)


def _described(kind: tuple[Any, ...]) -> str:
    nouns = (
        "a list" if isinstance(each, list) else "a table" if isinstance(each, dict) else _NOUNS[each] for each in kind
    )
    return " or ".join(nouns)
