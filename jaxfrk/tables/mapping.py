"""What every kind of fit offers on top of `predict`."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxfrk.errors import require
from jaxfrk.io.rasters import to_dataset
from jaxfrk.io.systems import east_first
from jaxfrk.tables.columns import Table
from jaxfrk.tables.grids import crs_of, in_chunks, layers_of, located, make_grid
from jaxfrk.tables.held_out import held_out, summarised


class Mapper:
    """Grids and scores, for a class that has `predict`, `coords` and `time`."""

    def predict_grid(
        self,
        size: int | Sequence[int] = 200,
        target: str = "mean",
        *,
        spacing: float | None = None,
        bounds: Any = None,
        times: Any = None,
        crs: str | None = None,
        **options: Any,
    ) -> Any:
        """Predict at the centres of a regular grid, and return an xarray `Dataset`.

        Args:
            size: The number of square cells along the longest side, or of cells along each axis.
            target: As in `predict`.
            spacing: The width of the cells, in place of `size`.
            bounds: The lowest coordinates and then the highest; by default those of the training data. Or a shapely
                polygon, a GeoDataFrame or a file of polygons, outside which the cells are missing.
            times: One or several, for a fit that has a time.
            crs: The coordinate reference system, such as `"EPSG:28992"`, if the training data stated none.
            options: Those of `predict`.
        """
        require("xarray", "raster")
        fit: Any = self
        grid = make_grid(fit, size, spacing, bounds, times, system := crs_of(fit, crs))
        table = pd.concat(located(fit, chunk, options | {"target": target}) for chunk in in_chunks(grid))
        return to_dataset(table, layers_of(fit), east_first(fit.coords), system)

    def score(self, new: Table, *, level: float = 0.95, **options: Any) -> pd.Series:
        """Compare predictions of new measurements with their values in `new`.

        Returns the RMSE, MAE, CRPS, interval score and coverage; for a binary response, the Brier score and the AUC.
        The `options` are those of `predict`.
        """
        return summarised(held_out(self, new, level, options), level)
