"""The objects that a model file can hold, as JSON and arrays."""

import zipfile
from typing import Any

import jax
import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from jaxfrk.basis.grid import Grid
from jaxfrk.encoding.columns import labels
from jaxfrk.errors import JaxfrkError
from jaxfrk.storage.migrations import MIGRATIONS
from jaxfrk.storage.schema import ADDED, VERSION, class_of, fields_behind, kind_of

_FEW = 16  # numbers, which stand in the description, since a member of the archive takes far longer to open
_NUMBERS = {np.dtype(code).name: np.dtype(code) for code in "?bhiqBHIQfd"}


def to_json(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return plain JSON, in which anything but a scalar or a list is an object with one key: its kind."""
    match value:
        case np.generic():
            return value.item()
        case None | str() | int() | float():
            return value
        case np.ndarray() | jax.Array() if 0 < value.size <= _FEW and np.isfinite(small := np.asarray(value)).all():
            return {"numbers": [small.dtype.name, small.tolist()]}
        case np.ndarray() | jax.Array():
            name = f"arrays/{len(arrays)}.npy"
            arrays[name] = np.asarray(value)
            return {"array": name}
        case Grid():
            return {"Grid": to_json([*value[:-1], None if value.kept is None else value.labels()], arrays)}
        case pd.DataFrame():
            columns = {name: _plain(column) for name, column in value.items()}
            return {
                "DataFrame": to_json(
                    [columns, _plain(value.index.to_flat_index()), str(value.index.name or "")], arrays
                )
            }
        case list():
            return [to_json(item, arrays) for item in value]
        case tuple():
            return {"tuple": to_json(list(value), arrays)}
        case dict():
            return {"dict": to_json([list(item) for item in value.items()], arrays)}
    if (found := kind_of(type(value))) is None:
        raise JaxfrkError(f"A model file cannot hold a {type(value).__name__}. Keep this fit with pickle, which can.")
    return {found[0]: {key: to_json(getattr(value, field), arrays) for key, field in found[1].items()}}


def from_json(value: Any, archive: zipfile.ZipFile, version: int) -> Any:
    """Undo `to_json`, without running any constructor."""
    if isinstance(value, list):
        return [from_json(item, archive, version) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        with archive.open(content) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # reading to the end is also what verifies the checksum
                raise ValueError(f"{content} is longer than its header says")
        return array
    if kind == "numbers":
        return np.array(content[1], _NUMBERS[content[0]])
    if kind not in ("Grid", "DataFrame", "tuple", "dict"):
        record: Any = object.__new__(class_of(kind))
        keys = {key: from_json(each, archive, version) for key, each in content.items()}
        for later in range(version + 1, VERSION + 1):
            keys = MIGRATIONS.get((later, kind), dict)(keys | ADDED[later].get(kind, {}))
        for key, field in fields_behind(list(keys), type(record)).items():
            object.__setattr__(record, field, keys[key])
        return record
    items = from_json(content, archive, version)
    if kind == "Grid":
        stride, start, shape, kept = items
        return Grid(stride, start, shape, None if kept is None else kept.astype("<i4").tobytes())
    if kind == "DataFrame":
        return pd.DataFrame(items[0], pd.Index(items[1], name=items[2] or None))
    return {"tuple": tuple, "dict": dict}[kind](items)


def _plain(values: pd.Series | pd.Index) -> np.ndarray | list[str | None]:
    """Return numbers as an array, and anything else as text."""
    if not is_numeric_dtype(values):
        return labels(pd.Series(list(values), dtype=object)).tolist()
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.to_numpy(float, na_value=np.nan)
