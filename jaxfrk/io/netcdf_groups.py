"""Finding the data in a NetCDF file that has groups, as the products of satellites do."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from jaxfrk.errors import require
from jaxfrk.io.formats import choose_part

_PLACES = "lon", "longitude", "lat", "latitude"


@contextlib.contextmanager
def open_group(path: Path, part: str | None) -> Iterator[tuple[Any, str | None]]:
    """Yield the undecoded group that `part` names or else the one with the data, and any variable that `part` names.

    The group is given the axes of the groups above it, and any longitudes and latitudes that another holds for it.
    """
    with require("netCDF4", "raster").Dataset(path) as file:
        ranks = {
            group.path.strip("/"): {name: variable.ndim for name, variable in group.variables.items()}
            for group in _walk(file)
        }
    chosen, variable = _choose(path, part, ranks)
    with contextlib.ExitStack() as stack:

        def opened(group: str) -> Any:
            options = {"engine": "netcdf4", "decode_cf": False, "group": group or None}
            return stack.enter_context(require("xarray", "raster").open_dataset(path, **options))

        own, above = opened(chosen), [str(each).removeprefix(".") for each in PurePosixPath(chosen).parents]
        for group in dict.fromkeys([*above, *(x for x, names in ranks.items() if any(map(_is_place, names)))]):
            for name, each in opened(group).variables.items() if group != chosen else ():
                fits = all(own.sizes.get(dim) == size for dim, size in each.sizes.items())
                inherited = group in above and each.dims in ((name,), ())
                if name not in own.variables and fits and (inherited or _is_place(name)):
                    own = own.assign({name: each})
        yield own, variable


def _walk(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _choose(path: Path, part: str | None, ranks: dict[str, dict[str, int]]) -> tuple[str, str | None]:
    """Return a group and any variable, given the number of dimensions of each variable of each group."""
    if len(ranks) == 1 or part in ranks[""]:
        return "", part
    if part is not None and part.strip("/") in ranks:
        return part.strip("/"), None
    if part is not None:
        paths = {f"{group}/{name}".lstrip("/"): (group, name) for group, names in ranks.items() for name in names}
        matching = [each for each in paths if f"/{each}".endswith("/" + part.strip("/"))]
        return paths[
            matching[0] if len(matching) == 1 else choose_part(path, part, matching or list(paths), "variable")
        ]
    largest = {
        group: max((k for name, k in own.items() if not _is_place(name)), default=0) for group, own in ranks.items()
    }
    filled = [group for group, rank in largest.items() if rank >= max(min(max(largest.values()), 2), 1)]
    outermost = [
        x
        for x in filled
        if not any(x != other and f"/{x}".startswith(f"/{other}".rstrip("/") + "/") for other in filled)
    ]
    return choose_part(path, None, outermost, "group"), None


def _is_place(name: Any) -> bool:
    return str(name).lower() in _PLACES
