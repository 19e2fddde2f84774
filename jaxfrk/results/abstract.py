"""What every kind of fit offers."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxfrk.encoding.columns import Table, as_table
from jaxfrk.errors import require
from jaxfrk.files import FilePath
from jaxfrk.fitting.outcome import Groups, Outcome
from jaxfrk.io.datasets import to_dataset
from jaxfrk.io.systems import east_first
from jaxfrk.process import computing
from jaxfrk.results.contrasts import check_level
from jaxfrk.results.grids import Mapper, in_chunks
from jaxfrk.results.scores import summarised
from jaxfrk.results.totals import Total, tabulated, total_keys
from jaxfrk.storage.model_file import write


class AbstractFit(abc.ABC):
    """One model, one of several variables, or one for each group."""

    _stored: Outcome | Groups

    @property
    @abc.abstractmethod
    def _mapper(self) -> Mapper: ...

    @abc.abstractmethod
    def _held_out(self, table: pd.DataFrame, level: float, **options: Any) -> pd.DataFrame:
        """Return the measurements in a table beside their predictions and scores."""

    @abc.abstractmethod
    def _totals(self, cells: Any, area: Any, by: list[str], variable: str | None, scale: str) -> list[Total]:
        """Pose the sums of `total`."""

    @property
    @abc.abstractmethod
    def levels(self) -> dict[str, list[str]]:
        """The levels that the fit saw in each column of text or categories, and the names of any groups."""

    @abc.abstractmethod
    def predict(self, new: Any, target: str = "mean") -> Any:
        """Return `mean`, `sd`, `lower` and `upper` for each row."""

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return "; ".join(each.formula for each in self._mapper.first.encodings)

    @property
    def coords(self) -> tuple[str, ...]:
        """The names of the coordinate columns."""
        return self._mapper.first.frame.coords

    @property
    def time(self) -> str | None:
        """The name of the column of times."""
        return next(iter(self._mapper.first.frame.time), None)

    def _read(self, new: Table) -> pd.DataFrame:
        """Accept any kind of table. A file is read with the fit's columns of text, and its codes for "missing"."""
        return as_table(new, self.levels, self._mapper.first.encoding.codes, self._mapper.columns)

    def save(self, path: FilePath) -> None:
        """Write the fit, with its training rows, to a file that `jaxfrk.load` opens."""
        write(path, self._stored)

    @computing()
    def predict_grid(
        self,
        size: int | Sequence[int] = 200,
        target: str = "mean",
        *,
        spacing: float | Sequence[float] | None = None,
        bounds: Any = None,
        times: Any = None,
        constants: Mapping[str, Any] | None = None,
        crs: str | None = None,
        **options: Any,
    ) -> Any:
        """Predict at the centres of a new regular grid.

        Args:
            size: The number of square cells along the longest side of the map, or a number of cells for each axis.
            target: What to predict, as in `predict`.
            spacing: In place of `size`, the width of the cells: one number, or one for each axis.
            bounds: The lowest coordinates and then the highest, by default those of the training data. It may also be
                a shapely polygon, a GeoDataFrame or a file of polygons, outside which the cells are missing.
            times: For a fit that has a time, one or several times to map.
            constants: One value for each covariate that has no map, as in `{"age": 3}`.
            crs: The coordinate reference system, such as `"EPSG:28992"`, if the training data stated none.
            options: Further arguments of `predict`, such as `scale="data"`, `exceed` or `block="cell"`.

        Returns:
            An xarray `Dataset` with the variables `mean`, `sd`, `lower` and `upper`.
        """
        require("xarray", "raster")
        mapper = self._mapper
        grid = mapper.grid(size, spacing, bounds, times, system := mapper.crs(crs), constants)
        options = mapper.with_cell_widths(grid, options) | {"target": target}
        table = pd.concat(mapper.located(chunk, self.predict, **options) for chunk in in_chunks(grid))
        return to_dataset(table, mapper.layers, east_first(self.coords), system)

    @computing()
    def total(
        self,
        cells: Table | None = None,
        area: str | float | None = None,
        by: str | Sequence[str] | None = None,
        *,
        times: Any = None,
        level: float = 0.95,
        variable: str | None = None,
        scale: str = "model",
    ) -> pd.DataFrame:
        """Add up area × the predicted mean over some cells, as for a biomass or a tonnage.

        The interval allows for the errors of near cells going together, so it is wider than if they were independent.

        Args:
            cells: Points or polygons, with their covariates. By default they are the fit's BAUs. A cell that lacks a
                value is an error.
            area: The area of each cell, as a column or a number, in the units that the response or the exposure is
                per. Polygons and BAUs have their own.
            by: A column, or a list of columns. Each of their values or combinations gets a total of its own.
            times: For cells without a time, the times at which to repeat them, or `"all"` for every time that has
                data. Each time gets a total of its own.
            level: The probability that the total lies between `lower` and `upper`.
            variable: In a fit of several variables, the one to add up.
            scale: `"data"` undoes a log or the like on the left side of the formula, before the cells are added up.

        Returns:
            A table with the `mean`, `sd`, `lower` and `upper` of each total.
        """
        check_level(level)
        text = [name for name in self.levels if name != self.time]
        used = [name for name in (area, *(by if isinstance(by, list | tuple) else [by])) if isinstance(name, str)]
        table = self._mapper.cells(cells, text, times, used)
        keys = total_keys(table, by, self.time, self.coords, repeated=times is not None)
        return tabulated(self._totals(table, area, keys, variable, scale), level)

    @computing()
    def score(self, new: Table, *, level: float = 0.95, **options: Any) -> pd.Series:
        """Predict measurements that the fit has not seen, and say how good the predictions are.

        Args:
            new: The held-out rows, with their response.
            level: The probability of the intervals that are scored.
            options: Further arguments of `predict`, such as `variable` or `scale="data"`.

        Returns:
            The RMSE, the MAE, the CRPS, the interval score and the coverage. For a binary response they are the Brier
            score and the AUC.
        """
        return summarised(self._held_out(self._read(new), level, **options), level)
