"""What every kind of fit offers."""

import abc
import functools
import numbers
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxfrk.encoding.columns import Table, as_table
from jaxfrk.errors import JaxfrkError, require
from jaxfrk.files import FilePath
from jaxfrk.fitting.outcome import Groups, Outcome
from jaxfrk.io.datasets import to_dataset
from jaxfrk.io.systems import east_first
from jaxfrk.process import computing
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
    def _totals(self, cells: Any, area: Any, by: list[str], variable: str | None) -> list[Total]:
        """Pose the sums of `total`."""

    @property
    @abc.abstractmethod
    def levels(self) -> dict[str, list[str]]:
        """The levels that the fit saw in each column of text or categories, and the names of any groups."""

    @abc.abstractmethod
    def predict(self, new: Any, target: str = "mean") -> pd.DataFrame:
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
        return as_table(new, self.levels, self._mapper.first.encoding.codes)

    def save(self, path: FilePath) -> None:
        """Write the fit, with its training rows, to a file that `jaxfrk.load` opens."""
        write(path, self._stored)

    @computing()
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
        mapper, predict = self._mapper, functools.partial(self.predict, target=target, **options)
        grid = mapper.grid(size, spacing, bounds, times, system := mapper.crs(crs))
        table = pd.concat(mapper.located(chunk, predict) for chunk in in_chunks(grid))
        return to_dataset(table, mapper.layers, east_first(self.coords), system)

    @computing()
    def total(
        self,
        cells: Table | None = None,
        area: str | float | None = None,
        by: str | None = None,
        *,
        times: Any = None,
        level: float = 0.95,
        variable: str | None = None,
    ) -> pd.DataFrame:
        """Return the `mean`, `sd`, `lower` and `upper` of Σ area × the process, which is on the data's scale.

        Args:
            cells: Points or polygons, with their covariates; by default the BAUs. An incomplete one is an error.
            area: A column or a number, in the units that the response or the exposure is per. Polygons and BAUs have
                their own.
            by: A column, each of whose values gets a row. By default there is one row.
            times: For cells without a time, those at which to repeat them; `"all"` for every time that has data.
                Each time gets its own row, for each value of `by`.
            level: The probability between `lower` and `upper`.
            variable: Which of several.
        """
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise JaxfrkError(f"`level` must lie between 0 and 1; got {level!r}.")
        text = [name for name in self.levels if name != self.time]
        table = self._mapper.cells(cells, text, times)
        keys = total_keys(table, by, self.time, self.coords, repeated=times is not None)
        return tabulated(self._totals(table, area, keys, variable), level)

    @computing()
    def score(self, new: Table, *, level: float = 0.95, **options: Any) -> pd.Series:
        """Compare predictions of new measurements with their values in `new`.

        Returns the RMSE, MAE, CRPS, interval score and coverage; for a binary response, the Brier score and the AUC.
        The `options` are those of `predict`.
        """
        return summarised(self._held_out(self._read(new), level, **options), level)
