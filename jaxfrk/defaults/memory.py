"""Refusing a basis that would not fit in memory, before any of it is built."""

import math
from collections.abc import Callable

import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.errors import JaxfrkError
from jaxfrk.linalg.room import available_bytes, too_large
from jaxfrk.linalg.stacks import is_side_by_side, members_in_memory

_BYTES_PER_ENTRY = 72  # of the factor: itself, its inverse, the workspace and the plan
_DENSE_COPIES = 3  # of an r × r matrix, in such entries
_MOST_ENTRIES = 2**31  # that the solver's indices can address


def factor_entries(functions: float, axes: int) -> float:
    """Estimate the entries of the padded factor for a cube of lattices, the costliest shape."""
    if axes == 1:
        return 70 * functions
    return 24 * functions * math.log2(functions) if axes == 2 else 110 * functions ** (4 / 3)


def check_resolution(functions: Callable[[float], float], sites: np.ndarray, resolution: float) -> None:
    """Raise if a basis with this many `functions` at each resolution is too large, and name one that fits."""
    room, axes = _room(sites.nbytes), sites.shape[1]
    needed = factor_entries(functions(resolution), axes)
    if needed <= room:
        return
    smaller = min(resolution, 1e4)
    while smaller > 0.01 and factor_entries(functions(smaller), axes) > room:
        smaller = float(f"{smaller * 0.9:.2g}")
    remedy = f"Set resolution={smaller:g} (--resolution {smaller:g}) or lower." if smaller > 0.01 else "Use fewer rows."
    raise JaxfrkError(f"At resolution {resolution:g}, {_too_large(needed, room)} {remedy}")


def check_functions(functions: float, resolution: float | None = None) -> None:
    """Raise if a basis that costs as much as this many splines in the plane is too large."""
    if (needed := factor_entries(max(functions, 2), 2)) > (room := _room()):
        remedy = "Use fewer resolutions." if resolution is None else f"Lower `resolution` from {resolution:g}."
        raise JaxfrkError(f"With this basis, {_too_large(needed, room)} {remedy}")


def check_basis(basis: AbstractBasis, sparse_prior: bool, axes: int) -> None:
    """Raise if a basis is too large."""
    sparse, overlap = sparse_prior and basis.compact, max(basis.width / len(basis.sizes) / 3**axes, 1)

    def entries(functions: int) -> float:
        return min(overlap * factor_entries(functions, axes) if sparse else math.inf, _DENSE_COPIES * functions**2)

    room, functions = _room(), basis.size
    while functions > 10 and entries(functions) > room:
        functions = int(functions * 0.9)
    if functions < basis.size:
        other = "" if sparse else ", or a compact basis with a sparse prior"
        raise JaxfrkError(
            f"With {basis.size:,} functions, {_too_large(entries(basis.size), room)} Use at most {functions:,}{other}."
        )


def members_at_once(basis: AbstractBasis, solver: str, rows: int, axes: int) -> int:
    """Return how many such fits one device should take on together: a power of two, by its whole memory.

    On a CPU, threads with one each are quicker.
    """
    if not is_side_by_side():
        return 1
    entries = factor_entries(basis.size, axes) if solver == "sparse" else _DENSE_COPIES * basis.size**2
    return members_in_memory(_BYTES_PER_ENTRY * (entries + rows * basis.width))


def _room(coordinate_bytes: int = 0) -> float:
    """Return how many entries the factor may have, beside the working copies of the data."""
    return min((available_bytes() - 20 * coordinate_bytes) / _BYTES_PER_ENTRY, _MOST_ENTRIES)


def _too_large(needed: float, room: float) -> str:
    return too_large(needed * _BYTES_PER_ENTRY, room * _BYTES_PER_ENTRY)
