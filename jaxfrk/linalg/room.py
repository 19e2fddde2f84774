"""Refusing work that would not fit in memory, before any of it is allocated."""

from jaxfrk.errors import JaxfrkError
from jaxfrk.linalg.platforms import current_device
from jaxfrk.linalg.sharding import least
from jaxfrk.memory import free_host_bytes

_COPIES_OF_DRAWS = 4  # on the device, on the host, with their errors and in the table


def available_bytes() -> int:
    """Return the free memory of the default device, or of the host if that is less, since arrays pass through both.

    In a cluster it is the least of all the processes, so that they agree.
    """
    statistics, free = current_device().memory_stats() or {}, free_host_bytes()
    if "bytes_limit" in statistics:
        free = min(free, statistics["bytes_limit"] - statistics.get("bytes_in_use", 0))
    return int(least(free))


def check_numbers(count: float, remedy: str, cause: str = "these periods") -> None:
    """Raise if this many floats do not fit."""
    if 8 * count > (room := available_bytes()):
        raise JaxfrkError(f"With {cause}, {too_large(8 * count, room)} {remedy}")


def check_draws(draws: int, numbers_each: int) -> None:
    """Raise if this many draws do not fit, with their working copies, and say how many would."""
    most = available_bytes() // (8 * _COPIES_OF_DRAWS * numbers_each)
    if draws > most:
        raise JaxfrkError(
            f"{draws:,} draws need about {8e-9 * _COPIES_OF_DRAWS * numbers_each * draws:,.1f} GB of memory, and there"
            f" is room for {max(most, 0):,}. Ask for fewer `draws`."
        )


def too_large(needed_bytes: float, free_bytes: float) -> str:
    """Return the words for a model that does not fit."""
    needed, free = (max(count, 0) / 1e9 for count in (needed_bytes, free_bytes))
    return f"the model is too large: it needs about {needed:,.1f} GB of memory, and {free:,.1f} GB can be used."
