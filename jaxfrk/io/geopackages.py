"""Writing one layer of a GeoPackage, which is an SQLite database that may hold the rest of a user's project."""

import contextlib
import shutil
import sqlite3
from pathlib import Path
from typing import Any

from jaxfrk.errors import JaxfrkError
from jaxfrk.io.vectors import write_with_gdal

_SQLITE = b"SQLite format 3\0"


def is_geopackage(path: Path) -> bool:
    """Say whether a name has that ending."""
    return path.suffix.lower() == ".gpkg"


def write_geopackage(layer: Any, temporary: Path, target: Path, name: str | None) -> None:
    """Write to `temporary` all that `target` holds, with a new layer. Without a `name` it is named after the file."""
    try:
        before = _layers(target) if _is_database(target) else {}
        # SQLite removes these when the last connection closes. Beside a new database they would corrupt it.
        if any(Path(f"{target.resolve()}-{log}").exists() for log in ("wal", "journal")):
            raise OSError("another program has it open. Close it there first")
        wanted = name or target.stem
        own = next((each for each in before if each.casefold() == wanted.casefold()), wanted)
        if name is None and len(before) > 1 and own in before and not {"mean", "sd"} <= _result_names(before[own]):
            raise JaxfrkError(
                f"Cannot write {target}: its layer {own!r} holds other data. Name the new layer, as in"
                f" '{target}#prediction'."
            )
        if before:
            shutil.copyfile(target, temporary)
        write_with_gdal(layer, temporary, driver="GPKG", layer=own)
        if not set(before) <= set(_layers(temporary)):
            raise OSError("its other layers could not be kept. Choose another name")
        _check_whole(temporary, own, len(layer))
    except sqlite3.Error as error:
        raise OSError(error) from error


def _is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_SQLITE)) == _SQLITE


def _layers(path: Path) -> dict[str, list[str]]:
    """Return the columns of each layer, table and raster."""
    with contextlib.closing(sqlite3.connect(path)) as database:
        names = [name for (name,) in database.execute("select table_name from gpkg_contents")]
        return {x: [c for (c,) in database.execute("select name from pragma_table_info(?)", [x])] for x in names}


def _result_names(columns: list[str]) -> set[str]:
    """Strip the name of any variable from columns such as `zinc_mean`."""
    return {name.rpartition("_")[2] for name in columns}


def _check_whole(path: Path, name: str, rows: int) -> None:
    """Raise unless a layer has its rows and its index. GDAL writes the index last, and does not report a failure."""
    with contextlib.closing(sqlite3.connect(path)) as database:
        quoted = name.replace('"', '""')
        written = database.execute(f'select count(*) from "{quoted}"').fetchone()[0]
        indexed = "select 1 from gpkg_extensions where table_name = ? and extension_name = 'gpkg_rtree_index'"
        if written != rows or not database.execute(indexed, [name]).fetchone():
            raise OSError("it was cut short. Check that the disk has room")
