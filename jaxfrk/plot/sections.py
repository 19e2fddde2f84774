"""What each panel of a map shows: one time, and of a volume one slice."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfrk.encoding.columns import Table, listing
from jaxfrk.errors import JaxfrkError
from jaxfrk.io.systems import east_first
from jaxfrk.results.fit import Fit

_PANELS = 3  # times or slices, by default
_STRIP = 10  # times as long as it is wide, beyond which a map is drawn wider than it is
_THICKNESS = 0.02  # of the extent of the data, within which a measurement is drawn on a slice


class Section(NamedTuple):
    """The rows to predict for one panel, and which sites of the training data lie on it."""

    label: str
    rows: pd.DataFrame
    sites: np.ndarray


def shown_axes(fit: Fit, slices: Mapping[str, Any] | None) -> tuple[str, ...]:
    """Return the coordinates that run across and up each panel."""
    is_valid = isinstance(slices, Mapping) and set(slices) <= set(fit.coords) and len(fit.coords) - len(slices) >= 2
    if slices and not is_valid:
        raise JaxfrkError(
            f"`slices` takes a dict of levels for some of {listing(fit.coords, 20)}, and must leave two coordinates to"
            f" draw; got {slices!r}."
        )
    return tuple(name for name in east_first(fit.coords) if name not in (slices or ()))[:2]


def sections(
    fit: Fit, new: Table | None, size: int, times: Any, slices: Mapping[str, Any] | None, constants: Any
) -> Iterator[Section]:
    """Yield the panels of `plot.maps`, whose arguments these are."""
    shown, sites = shown_axes(fit, slices), pd.DataFrame(fit._stored.sites, columns=list(fit.coords))
    cuts = _cuts(sites.drop(columns=list(shown)), slices, several=fit.time is None)
    table = _rows(fit, new, size, times, shown, constants)
    for label, rows, at_time in _by_time(fit, table):
        for cut in cuts:
            own, near, parts = rows, at_time, [label] * bool(label)
            for name, level in cut.items():
                if new is None and fit.baus is None:
                    own = own.assign(**{name: level})
                else:
                    level = rows[name].iloc[np.nanargmin(np.abs(rows[name].to_numpy(float) - level))]
                    own = own[own[name] == level]
                near = near & (np.abs(sites[name].to_numpy() - level) <= _THICKNESS * np.ptp(sites[name]))
                parts += [f"{name} = {level:g}"] * (name in (slices or list(cut)[:1]))
            yield Section(", ".join(parts), own, near)


def _cuts(hidden: pd.DataFrame, slices: Mapping[str, Any] | None, several: bool) -> list[dict[str, float]]:
    """Return, for each slice, the value of every coordinate that is not drawn. By default that is the data's median."""
    if not len(hidden.columns):
        return [{}]
    levels = {name: [float(f"{values.median():.4g}")] for name, values in hidden.items()}
    if several and not slices:
        quartiles = hidden.iloc[:, 0].quantile(np.arange(1, _PANELS + 1) / (_PANELS + 1))
        digits = 1 - int(np.floor(np.log10(np.ptp(hidden.iloc[:, 0]) or 1)))
        levels[hidden.columns[0]] = quartiles.round(digits).unique().tolist()
    for name, given in (slices or {}).items():
        values = np.atleast_1d(given)
        if values.dtype.kind not in "iuf" or values.ndim > 1 or not (values.size and np.isfinite(values).all()):
            raise JaxfrkError(f"A slice of {name!r} takes a number or a list of numbers; got {given!r}.")
        levels[name] = values.astype(float).tolist()
    return pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False).to_dict("records")


def _rows(fit: Fit, new: Table | None, size: int, times: Any, shown: tuple[str, ...], constants: Any) -> pd.DataFrame:
    """Return the rows of all the panels. A new grid has one cell along each coordinate that is not drawn."""
    mapper = fit._mapper
    if new is None and fit.time is not None and times is None:
        times = mapper.times()
        times = times[np.unique(np.linspace(0, len(times) - 1, _PANELS).round().astype(int))]
    if new is None and fit.baus is not None:
        new = fit.baus._places().drop(columns=[fit.time], errors="ignore").drop_duplicates()
    if new is not None:
        table = fit._stored.encoding.read(mapper.with_constants(fit._read(new), constants))
        if times is None or fit.time is None:
            return table
        return pd.concat([table.assign(**{fit.time: time}) for time in np.atleast_1d(times)])
    lower, upper = mapper._box(None)
    is_shown = np.isin(fit.coords, shown)
    sides = (upper - lower) * is_shown
    is_strip = _STRIP * sides[is_shown].min() < sides.max()
    if is_shown.all() and not is_strip:
        return mapper.grid(size, None, None, times, constants=constants)
    counts = np.maximum(np.ceil(size * sides / sides.max()), is_strip * (1 + size // 3))
    return mapper.grid(np.where(is_shown, counts, 1).astype(int).tolist(), None, None, times, constants=constants)


def _by_time(fit: Fit, table: pd.DataFrame) -> Iterator[Section]:
    if (clock := fit._stored.frame.clock) is None:
        yield Section("", table, np.ones(len(fit._stored.data.coords), bool))
        return
    steps = clock.read(table)[:, 0]
    for step in pd.unique(steps[np.isfinite(steps)]):
        time = table[clock.column].iloc[np.argmax(steps == step)]
        label = f"{time:g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
        yield Section(label, table[steps == step], np.isclose(fit._stored.steps, step))
