"""Keeping the progress of long work in a folder, so that it resumes after a kill."""

import contextlib
import contextvars
import hashlib
import itertools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfrk import __version__
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.files import FilePath, replacing
from jaxfrk.linalg.sharding import least
from jaxfrk.linalg.static import replaced

_FOLDER: contextvars.ContextVar[Path | None] = contextvars.ContextVar("checkpoints", default=None)
_WORK: contextvars.ContextVar[tuple[str, Iterator[int]]] = contextvars.ContextVar(
    "work", default=("", itertools.repeat(0))
)


@contextlib.contextmanager
def checkpointing(folder: FilePath | None) -> Iterator[None]:
    """Within this block, keep progress in a folder, and continue from any that is there."""
    try:
        if folder is not None:
            Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise JaxfrkError(f"Cannot keep checkpoints in {folder}: {error.strerror}. Name a folder.") from None
    token = _FOLDER.set(None if folder is None else Path(folder))
    try:
        yield
    finally:
        _FOLDER.reset(token)


@contextlib.contextmanager
def working_on(*given: Any) -> Iterator[None]:
    """Within this block, name checkpoints by these inputs and by their own order."""
    token = _WORK.set((identity(_WORK.get()[0], given), itertools.count()))
    try:
        yield
    finally:
        _WORK.reset(token)


class Checkpoint:
    """The progress of one piece of work, under a name that no other work has.

    That rests on what was `given`, never on what a device computed from it, whose last bits vary on a GPU.
    """

    def __init__(self, work: str, *given: Any):
        folder, (outer, order) = _FOLDER.get(), _WORK.get()
        self._path = None if folder is None else folder / f"{work}-{identity(outer, next(order), given)}.npz"

    @property
    def active(self) -> bool:
        """Whether anything is kept."""
        return self._path is not None

    def part(self, *numbers: int) -> "Checkpoint":
        """Return the checkpoint of one numbered part of the work."""
        return replaced(
            self, _path=self._path and self._path.with_stem("_".join([self._path.stem, *map(str, numbers)]))
        )

    def load(self, like: Any) -> Any:
        """Return the pytree that was last saved, which has the structure of `like`, or None."""
        if self._path is None:
            return None
        (blanks, structure), mark, leaves = jax.tree.flatten(like), 0, []
        try:
            with np.load(self._path, allow_pickle=False) as saved:
                leaves = [saved[f"arr_{place}"] for place in range(len(blanks))]
            mark = 1 + int(_digest(leaves)[:5], 16)
        except FileNotFoundError:
            pass
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            warn(f"The checkpoint {self._path} is damaged, so that work starts again.")
        if least(mark) + least(-mark) or not mark:  # the processes of a cluster must all hold the same
            return None
        pairs = zip(leaves, blanks, strict=True)
        return jax.tree.unflatten(structure, [jax.random.wrap_key_data(x) if _is_key(old) else x for x, old in pairs])

    def save(self, progress: Any) -> None:
        """Replace what was saved, completely or not at all."""
        if self._path is not None:
            with replacing(self._path) as temporary:
                np.savez(temporary, *map(_on_host, jax.tree.leaves(progress)))


def is_checkpointing() -> bool:
    """Say whether checkpoints are kept."""
    return _FOLDER.get() is not None


def identity(*inputs: Any) -> str:
    """Return a hash of some pytrees, if checkpoints are kept."""
    return _digest(inputs) if is_checkpointing() else ""


def _digest(inputs: Any) -> str:
    leaves, structure = jax.tree.flatten(inputs)
    description = re.sub(r"0x[0-9a-f]+", "", str(structure))  # addresses differ from process to process
    found = hashlib.sha256(f"{__version__} {jax.__version__} {jax.enable_x64.value} {description}".encode())
    for array in map(_on_host, leaves):
        found.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return found.hexdigest()[:24]


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _on_host(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
