"""Log-Gaussian Cox processes: from the positions of events to a map of their intensity."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from jaxfrk.api.fit import fit
from jaxfrk.encoding.baus import BAUs
from jaxfrk.encoding.columns import Table, as_table, rows
from jaxfrk.encoding.frame import Coords, Frame, Manifold
from jaxfrk.encoding.places import as_outline
from jaxfrk.encoding.support import incomplete
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.cells import Outlines
from jaxfrk.geometry.polygons import unwrapped
from jaxfrk.process import reading_tables
from jaxfrk.results.fit import Fit

_CELLS_PER_EVENT, _CELLS = 2, (1000, 20_000)


@reading_tables()
def fit_intensity(
    events: Table,
    coords: Coords = None,
    *,
    window: Any,
    trend: str = "1",
    cellsize: float | Sequence[float] | None = None,
    manifold: Manifold = None,
    **options: Any,
) -> Fit:
    """Fit a Poisson model to the number of events in every cell of a window, with the cell's area as exposure.

    The result's `predict()` gives the intensity in each cell, per unit of area, and `aggregate="sum"` the expected
    number of events in a region.

    Args:
        events: One row for each, with its position.
        coords: The columns that locate each row, as in `fit`.
        window: Where events would have been seen: (x₀, y₀, x₁, y₁), a shapely polygon, a GeoDataFrame of
            polygons, or `BAUs` that cover it and may hold covariates.
        trend: The right side of a formula, for the log of the intensity.
        cellsize: As in `BAUs.grid`. The default gives about two cells for each event, from 1,000 to 20,000.
        manifold: The line, the plane or the sphere, as in `fit`.
        **options: Other arguments of `fit`, such as `method` or `resolution`.
    """
    table = as_table(events)
    baus = window if isinstance(window, BAUs) else _cells(table, coords, manifold, window, cellsize)
    places = (frame := Frame.choose({"the events": table}, coords, manifold, baus._frame)).read(table)
    lacking, description = incomplete(places.missing)
    if lacking.any() or places.areal.any():
        cause = description if lacking.any() else f"There is a polygon in {rows(table.index[places.areal])}"
        raise JaxfrkError(f"{cause}. Every event needs a point.")
    if ((cell := baus._cells.locate(places.points)) < 0).any():
        raise JaxfrkError(
            f"There are events outside the window, in {rows(table.index[cell < 0])}. Widen it, or remove them."
        )
    counts = pd.DataFrame(baus._cells.centres, columns=list(frame.coords))
    counts = counts.assign(events=np.bincount(cell, minlength=len(baus)), cell_area=baus._cells.areas)
    baus = BAUs._of(frame, baus._cells, baus._columns, False)
    options = {"family": "poisson"} | options
    return fit(f"events ~ {trend}", counts, frame.coords, exposure="cell_area", baus=baus, manifold=manifold, **options)


def _cells(table: pd.DataFrame, coords: Coords, manifold: Manifold, window: Any, cellsize: Any) -> BAUs:
    """Lay a grid over the window, and cut the cells at its edge."""
    if isinstance(window, Sequence | np.ndarray):
        if np.shape(window) != (4,) or not np.all(np.less(window[:2], window[2:])):
            raise JaxfrkError(f"A rectangular `window` is (x₀, y₀, x₁, y₁), the lower corner first; got {window!r}.")
        window = shapely.box(*window)
    outline = as_outline(window)
    frame = Frame.choose({"the events": table, "the window": outline}, coords, manifold)
    places = frame.read(outline)
    if not places.areal.all():
        raise JaxfrkError("The `window` must consist of polygons.")
    region = shapely.union_all(places.polygons)
    if cellsize is None:
        sides = np.ptp(np.reshape(region.bounds, (2, 2)), axis=0)
        side = math.sqrt(region.area / np.clip(_CELLS_PER_EVENT * len(table), *_CELLS))
        cellsize = sides / np.ceil(sides / side)
    squares = BAUs.grid(boundary=region, cellsize=cellsize, manifold=frame.surface).polygons.to_numpy()
    if frame.manifold.spherical:  # the grid may lie a turn of the globe away
        region = shapely.union_all(
            [shapely.transform(region, lambda xy, turn=turn: xy + np.array([turn, 0])) for turn in (-360, 0, 360)]
        )
    pieces = shapely.make_valid(shapely.intersection(squares, region), method="structure", keep_collapsed=False)
    pieces = shapely.buffer(pieces[shapely.area(pieces) > 0], 0)
    cells = Outlines.of(frame.surface, unwrapped(pieces) if frame.manifold.spherical else pieces)
    return BAUs._of(frame, cells, None, False)
