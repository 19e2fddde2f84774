"""Results for the rows of a GeoDataFrame.

They are a GeoDataFrame, so that they can be drawn and written as a map. But their shapes are not one of their columns.
Programs rely on those being numbers alone, as in `counties.join(result)`, `np.exp(result)` or `draws.mean(axis=1)`.
"""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

import pandas as pd
from geopandas import GeoDataFrame, GeoSeries

_MAP_METHODS = "plot", "to_parquet", "to_feather"  # pandas has them too, and geopandas' do more
_KEEPING_SHAPES = "assign copy head round sort_index sort_values tail".split()


class WithGeometry(GeoDataFrame):
    """A table of numbers that knows the shape of each row.

    To pandas it is just the numbers. Whatever only geopandas can do, such as `to_file` or `to_crs`, is done by the
    ordinary GeoDataFrame that `to_geodataframe` returns.
    """

    _metadata: ClassVar[list[str]] = [*GeoDataFrame._metadata, "_shapes"]
    _shapes: Any = None

    @classmethod
    def of(cls, table: pd.DataFrame, shapes: GeoSeries) -> Self:
        """Attach one shape to each row of a table."""
        found = cls(pd.DataFrame(table))
        found._shapes = shapes.set_axis(found.index).rename("geometry")
        return found

    def to_geodataframe(self) -> GeoDataFrame:
        """Return an ordinary GeoDataFrame, which has the shapes as its last column, `geometry`."""
        if not self._has_shapes:
            raise AttributeError("The rows have changed, so they have lost their shapes. Call `to_geodataframe` first.")
        table = pd.DataFrame(self)
        if table.columns.nlevels > 1 or not all(isinstance(name, str) for name in table.columns):
            table = table.set_axis(
                ["_".join(map(str, x if isinstance(x, tuple) else [x])) for x in table.columns], axis=1
            )
        return GeoDataFrame(table, geometry=self._shapes.array)

    def __getitem__(self, key: Any) -> Any:
        names = key if isinstance(key, list) else [key]
        if "geometry" not in self.columns and any(isinstance(name, str) and name == "geometry" for name in names):
            return self.to_geodataframe()[key]
        return self._derived(lambda table: table[key])

    def __reduce_ex__(self, protocol: Any) -> Any:
        table = pd.DataFrame(self)
        return (self.of, (table, self._shapes)) if self._has_shapes else (pd.DataFrame, (table,))

    @property
    def _has_shapes(self) -> bool:
        return self._shapes is not None and self._shapes.index.is_(self.index)

    def _derived(self, operation: Callable[[pd.DataFrame], Any]) -> Any:
        """Apply an operation that keeps the label of each row, and give the rows of its result their shapes."""
        found = operation(pd.DataFrame(self))
        if not (type(found) is pd.DataFrame and self._has_shapes):
            return found
        if found.index.is_(self.index):
            return self.of(found, self._shapes)
        return self.of(found, self._shapes.loc[found.index]) if self.index.is_unique else found


def _from_geopandas(name: str) -> property:
    return property(lambda self: getattr(self.to_geodataframe(), name), doc=f"`GeoDataFrame.{name}`.")


def _keeping_shapes(name: str) -> Callable[..., Any]:
    def method(self: WithGeometry, *arguments: Any, **options: Any) -> Any:
        if options.get("inplace") or options.get("ignore_index"):
            return getattr(pd.DataFrame, name)(self, *arguments, **options)
        return self._derived(lambda table: getattr(table, name)(*arguments, **options))

    return method


for _name in (name for name in dir(GeoDataFrame) if not name.startswith("_")):
    if _name in _MAP_METHODS or not hasattr(pd.DataFrame, _name):
        setattr(WithGeometry, _name, _from_geopandas(_name))
    elif _name in _KEEPING_SHAPES:
        setattr(WithGeometry, _name, _keeping_shapes(_name))
    elif _name in vars(GeoDataFrame):  # such as `clip` and `to_json`, which mean something else to geopandas
        setattr(WithGeometry, _name, inspect.getattr_static(pd.DataFrame, _name))
