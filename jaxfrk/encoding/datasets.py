"""What a fit knows about each of its data sets: what a polygon's value is, and where the error comes from."""

import dataclasses
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.encoding.columns import check_choice, listing, rows
from jaxfrk.encoding.places import geometry_column
from jaxfrk.errors import JaxfrkError

Error: TypeAlias = str | float | None
AGGREGATES = ["mean", "sum"]
NAME = "dataset"  # the factor that tells several data sets apart, in a formula


@dataclasses.dataclass(frozen=True)
class Dataset:
    """One data set.

    Attributes:
        name: Its key in the dict, or its place in the list.
        error: `"column"`, `"constant"`, `"variogram"` or `"estimated"`.
        column: That of the known errors, or of the weights of an estimated one.
        squared_std: The mean of their squares. An estimated error variance multiplies it.
        size: The column of its trials or exposures.
        unit_weight: The weight of a row that has the estimated error: the median in training.
    """

    name: str | int
    aggregate: str
    error: str
    column: str | None = None
    squared_std: float = 1.0
    size: str | None = None
    unit_weight: float | None = None

    def std(self, column: pd.Series) -> NDArray[np.floating]:
        """Return the standard deviations that its typed column gives, up to any factor that is estimated."""
        values, weighs = column.to_numpy(float), self.error == "estimated"
        if (wrong := values <= 0 if weighs else values < 0).any():
            kind = "weights, but is not positive" if weighs else "standard deviations, but is negative"
            raise JaxfrkError(
                f"Column {column.name!r} holds {kind} in {rows(column.index[wrong])}. Correct those values, or leave"
                " them empty."
            )
        return np.sqrt((self.unit_weight or 1) / values) if weighs else values

    @property
    def columns(self) -> list[str]:
        """The columns that it reads beside the formula's."""
        return [name for name in (self.column, self.size) if name is not None]


def describe_datasets(
    tables: Mapping[Any, pd.DataFrame], std: Any, aggregate: Any, counts: bool = False, weights: Any = None
) -> list[Dataset]:
    """Read the options, each of which is one value for all data sets, or a list or dict with one for each.

    Polygons that hold `counts` with no exposure are sums by default.
    """
    found, given = [], {"std": std, "aggregate": aggregate, "weights": weights}
    options = (for_each(option, value, list(tables)) for option, value in given.items())
    for (name, table), error, how, weight in zip(tables.items(), *options, strict=True):
        if how is None:
            how = "sum" if counts and _has_polygons(table) else "mean"
        check_choice("aggregate", how, AGGREGATES)
        if weight is not None and not (error is None and isinstance(weight, str)):
            raise JaxfrkError("`weights` takes the name of a column, in place of `std`. Give only one of the two.")
        if error is None:
            found.append(Dataset(name, how, "estimated", weight))
        elif isinstance(error, str):
            judged = error == "variogram" and error not in table.columns
            found.append(Dataset(name, how, "variogram") if judged else Dataset(name, how, "column", error))
        elif isinstance(error, numbers.Real) and 0 <= float(error) < math.inf:
            found.append(Dataset(name, how, "constant", squared_std=float(error) ** 2))
        else:
            raise JaxfrkError(
                f"`std` must be a column's name, a number that is not negative or 'variogram'; got {error!r}."
            )
    return found


def with_name(table: pd.DataFrame, name: str | int, needed: Collection[str]) -> pd.DataFrame:
    """Add the column that names a data set, if it is among those `needed` and the table has none of its own."""
    return table.assign(**{NAME: str(name)}) if NAME in needed and NAME not in table.columns else table


def source_of(datasets: Sequence[Dataset]) -> NDArray[np.int32]:
    """Number the data sets whose error is estimated, and give the others −1."""
    estimated = np.array([dataset.error == "estimated" for dataset in datasets])
    return np.where(estimated, estimated.cumsum() - 1, -1).astype(np.int32)


def _has_polygons(table: pd.DataFrame) -> bool:
    column = geometry_column(table)
    return column is not None and any(getattr(shape, "area", 0) > 0 for shape in column)


def for_each(option: str, value: Any, names: list[Any], noun: str = "data sets") -> list[Any]:
    """Return an option's value for each name, or None where a dict has none."""
    if isinstance(value, Mapping) and set(value) <= set(names):
        return [value.get(name) for name in names]
    if isinstance(value, list | tuple) and len(value) == len(names):
        return list(value)
    if isinstance(value, Mapping | list | tuple | np.ndarray | pd.Series):
        raise JaxfrkError(
            f"`{option}` needs one value, or one for each of the {noun} {listing(names)}. Put the values of single"
            " rows in a column."
        )
    return [value] * len(names)
