"""Refusing a model that would not fit in memory, before any of it is allocated."""

import math
from collections.abc import Callable

import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.errors import JaxfrkError
from jaxfrk.linalg.arrays import ladder
from jaxfrk.linalg.platforms import current_device
from jaxfrk.linalg.sharding import least
from jaxfrk.memory import free_host_bytes

_BYTES_PER_ENTRY = 72  # of the factor: itself, its inverse, the workspace and the plan
_DENSE_COPIES = 3  # of an r × r matrix, in such entries
_COPIES_OF_DRAWS = 4  # on the device, on the host, with their errors and in the table
_MOST_MEMBERS = 1024
_ASSUMED_BYTES = 2**33  # of a device that does not say
_MOST_ENTRIES = 2**31  # that the solver's indices can address


def factor_entries(functions: float, axes: int) -> float:
    """Estimate the entries of the padded factor for a cube of lattices, the costliest shape."""
    if axes == 1:
        return 70 * functions
    return 24 * functions * math.log2(functions) if axes == 2 else 110 * functions ** (4 / 3)


def available_bytes() -> int:
    """Return the free memory of the default device, or of the host if that is less, since arrays pass through both.

    In a cluster it is the least of all the processes, so that they agree.
    """
    statistics, free = current_device().memory_stats() or {}, free_host_bytes()
    if "bytes_limit" in statistics:
        free = min(free, statistics["bytes_limit"] - statistics.get("bytes_in_use", 0))
    return int(least(free))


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


def check_numbers(count: float, remedy: str, cause: str = "these periods") -> None:
    """Raise if this many floats do not fit."""
    if (needed := count * 8 / _BYTES_PER_ENTRY) > (room := available_bytes() / _BYTES_PER_ENTRY):
        raise JaxfrkError(f"With {cause}, {_too_large(needed, room)} {remedy}")


def check_draws(draws: int, numbers_each: int) -> None:
    """Raise if this many draws do not fit, with their working copies, and say how many would."""
    most = available_bytes() // (8 * _COPIES_OF_DRAWS * numbers_each)
    if draws > most:
        raise JaxfrkError(
            f"{draws:,} draws need about {8e-9 * _COPIES_OF_DRAWS * numbers_each * draws:,.1f} GB of memory, and there"
            f" is room for {max(most, 0):,}. Ask for fewer `draws`."
        )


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
    if current_device().platform == "cpu":
        return 1
    entries = factor_entries(basis.size, axes) if solver == "sparse" else _DENSE_COPIES * basis.size**2
    whole = least((current_device().memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES))
    return min(ladder(whole / 4 / _BYTES_PER_ENTRY / (entries + rows * basis.width) + 1, 2) // 2, _MOST_MEMBERS)


def _room(coordinate_bytes: int = 0) -> float:
    """Return how many entries the factor may have, beside the working copies of the data."""
    return min((available_bytes() - 20 * coordinate_bytes) / _BYTES_PER_ENTRY, _MOST_ENTRIES)


def _too_large(needed: float, room: float) -> str:
    needed, room = (max(entries, 0) * _BYTES_PER_ENTRY / 1e9 for entries in (needed, room))
    return f"the model is too large: it needs about {needed:,.1f} GB of memory, and {room:,.1f} GB can be used."
