"""Reading NetCDF by the CF conventions."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxfrk.errors import require
from jaxfrk.io.axes import describes_system
from jaxfrk.io.formats import choose_part
from jaxfrk.io.grids import check_cells
from jaxfrk.io.netcdf_groups import open_group

_LONG_STEPS = re.compile(r"(?:common_|calendar_)?(month|year)s? +since +(.+)", re.IGNORECASE)


def read_netcdf(path: Path, part: str | None) -> Any:
    """Return one grid of a file as an xarray `Dataset` in memory. `part` names a group, or a variable on that grid."""
    with open_group(path, part) as (raw, part):
        dataset = require("xarray", "raster").decode_cf(_in_days(raw), decode_coords="all", decode_timedelta=False)
        variables = {name: each for name, each in dataset.data_vars.items() if each.ndim}
        largest = max((set(each.dims) for each in variables.values()), key=len, default=set())
        if part is not None or not all(set(each.dims) <= largest for each in variables.values()) or not largest:
            largest = set(variables[choose_part(path, part, list(variables), "variable")].dims)
        chosen = dataset[[name for name, each in variables.items() if set(each.dims) <= largest]]
        chosen = chosen.drop_dims(set(chosen.dims) - largest)
        check_cells(math.prod(chosen.sizes.values()), f"Crop or resample {path}.")
        for name, each in list(chosen.variables.items()):
            if each.ndim and name not in chosen.dims and each.dtype.kind in "fiu":
                gaps = _gaps(raw.variables[name], each)
                chosen[name] = each.copy(data=np.where(gaps, np.nan, each.values)) if gaps.any() else each
        unused = [name for name, each in chosen.coords.items() if not (each.ndim or _is_time(each))]
        systems = {name: each for name, each in dataset.variables.items() if describes_system(each.attrs)}
        return chosen.drop_vars(unused).assign_coords({k: x for k, x in systems.items() if not x.ndim}).load()


def _in_days(raw: Any) -> Any:
    """Rewrite times in "months since" or "years since" an origin, which xarray refuses, as days since then.

    Whole numbers step through the calendar, and a fraction is that part of the month or the year that follows.
    """
    cftime, raw = require("cftime", "raster"), raw.copy()
    for name, variable in list(raw.variables.items()):
        if not (match := _LONG_STEPS.fullmatch(str(variable.attrs.get("units")).strip())):
            continue
        months, origin = 1 if match[1].lower() == "month" else 12, match[2]
        origin += "-01" * (2 - origin.count("-")) if re.fullmatch(r"\d+(-\d+)?", origin) else ""
        calendar = {"360": "360_day", "365": "365_day"}.get(own := str(variable.attrs.get("calendar", "standard")), own)
        calendar = (
            "proleptic_gregorian"
            if calendar in ("standard", "gregorian") and int(origin.split("-")[0]) == 0
            else calendar
        )
        first = cftime.num2date(0, units := f"days since {origin}", calendar)

        def days(step: float, first: Any = first, months: int = months) -> float:
            year, month = divmod(12 * first.year + first.month - 1 + months * int(step), 12)
            start = first.replace(year=year, month=month + 1, day=1)
            return (start.replace(day=min(first.day, start.daysinmonth)) - first).total_seconds() / 86_400

        values = require("xarray", "raster").decode_cf(raw[[name]], decode_times=False)[name].values.astype(float)
        known = np.isfinite(values)
        steps = np.unique(np.r_[np.floor(values[known]), np.floor(values[known]) + 1])
        values[known] = np.interp(values[known], steps, list(map(days, steps))) if known.any() else []
        kept = {key: value for key, value in variable.attrs.items() if key in ("axis", "standard_name", "long_name")}
        raw = raw.drop_vars(variable.attrs.get("bounds", []), errors="ignore")
        raw[name] = variable.dims, values, kept | {"units": units, "calendar": calendar}
    return raw


def _is_time(variable: Any) -> bool:
    return variable.dtype.kind == "M" or "calendar" in variable.encoding


def _gaps(raw: Any, decoded: Any) -> np.ndarray:
    """Mark what xarray leaves in: cells that were never written, and values outside the valid range."""
    stored, attributes = raw.values, raw.attrs
    gaps = np.zeros(stored.shape, bool)
    if "_FillValue" not in attributes and stored.dtype.itemsize > 1:
        gaps = stored == require("netCDF4", "raster").default_fillvals[stored.dtype.str[1:]]
    limits = attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")])
    for limit, beyond in zip(map(np.asarray, np.ravel(limits)), (np.less, np.greater), strict=False):
        # Limits are those of the packed numbers. Some writers give them unpacked, which their type shows.
        if limit.dtype.kind == "f" and stored.dtype.kind != "f":
            gaps |= beyond(decoded.values, limit)
        elif limit.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
            gaps |= beyond(*(x.astype(f"u{stored.dtype.itemsize}") for x in (stored, limit)))
        elif limit.dtype.kind in "fiu":
            gaps |= beyond(stored, limit.astype(stored.dtype) if stored.dtype.kind == "f" else limit)
    return gaps
