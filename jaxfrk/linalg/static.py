"""Host arrays that can be the static part of a pytree."""

import dataclasses
import functools
import hashlib
from typing import TYPE_CHECKING, Any, TypeVar, dataclass_transform

import equinox as eqx
import numpy as np

Record = TypeVar("Record")


@dataclass_transform(frozen_default=True)
def static_record(cls: type[Record]) -> type[Record]:
    """Declare the fields of a subclass of `Static`."""
    return dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)


@static_record
class Static:
    """A frozen record that compares and hashes by content, arrays included. Its arrays must not be changed."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {hashlib.sha256(repr(self._content).encode()).hexdigest()[:12]}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and type(other) is type(self) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @functools.cached_property
    def _content(self) -> tuple[object, ...]:
        return tuple(
            (value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).digest())
            if isinstance(value, np.ndarray)
            else value
            for value in (getattr(self, field.name) for field in dataclasses.fields(self))
        )


@static_record
class Constant(Static):
    """One array."""

    array: np.ndarray


class QuickModule(eqx.Module):
    """A module whose bound methods are plain ones. Equinox makes a pytree of each, which slows a fit of few rows."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__


def replaced(record: Record, **fields: Any) -> Record:
    """Return a copy of a frozen record with other values of some fields, without calling its constructor."""
    other = object.__new__(type(record))
    for name, value in (vars(record) | fields).items():
        object.__setattr__(other, name, value)
    return other
