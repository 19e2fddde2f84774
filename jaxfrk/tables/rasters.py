"""Matching a raster to a fit: its axes, their units, and the covariate that its one band holds."""

import re
from collections.abc import Collection

import pandas as pd

from jaxfrk.errors import warn
from jaxfrk.io.systems import LATITUDE, LONGITUDE, are_equivalent, east_first, in_units, unit_of
from jaxfrk.tables.frame import Frame

_UNNAMED = re.compile(r"value|band_?(1|data)?|layer|__xarray_dataarray_variable__", re.IGNORECASE)


def matched(table: pd.DataFrame, frame: Frame, covariates: Collection[str], others: Collection[str]) -> pd.DataFrame:
    """Give a raster the names and the units that a fit reads. `others` are its further columns, which are no bands."""
    if not (own := table.attrs.get("coords")):
        return table
    names, crs = east_first(frame.coords), table.attrs.get("crs")
    if len(own) == len(names) and not set(names) & set(table.columns):
        table, own = table.rename(columns=dict(zip(own, names, strict=True))), names
        table.attrs["coords"] = names
    if crs and frame.reference and frame.reference.known and set(own) == set(names):
        unit = unit_of(frame.reference.name)
        if unit != unit_of(crs) and are_equivalent(in_units(crs, unit), frame.reference.name):
            table = table.assign(**{name: table[name] * (unit_of(crs) / unit) for name in own})
            table.attrs["crs"] = frame.reference.name
    lacking, used = [name for name in covariates if name not in table.columns], {*own, *names, *covariates, *others}
    bands = [
        name
        for name, dtype in table.dtypes.items()
        if dtype.kind in "fiu" and name not in used and not (LONGITUDE.match(name) or LATITUDE.match(name))
    ]
    if len(lacking) != 1 or len(bands) != 1:
        return table
    if not _UNNAMED.fullmatch(bands[0]):
        warn(f"The raster has no {lacking[0]!r}. Its one band, {bands[0]!r}, is taken for that.")
    return table.rename(columns={bands[0]: lacking[0]})
