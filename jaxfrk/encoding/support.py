"""Change of support: from the rows of a table to the sites of the process, and the covariates at those sites."""

import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.encoding.baus import SIZE, WEIGHT, BAUs
from jaxfrk.encoding.columns import count, listing, plain_labels, rows, typed
from jaxfrk.encoding.frame import Frame
from jaxfrk.encoding.places import Places, geometry_column
from jaxfrk.encoding.times import through_time
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.blocks import Blocks
from jaxfrk.geometry.continuum import Continuum
from jaxfrk.geometry.cover import Cover
from jaxfrk.geometry.manifolds import canonical
from jaxfrk.geometry.sites import label_sites


@dataclasses.dataclass(frozen=True)
class Support:
    """Where the process is defined.

    Attributes:
        borrowed: The trend's columns that come from the sites or the BAUs, and not from the rows.
        west: Where longitudes begin, when they are covariates.
    """

    frame: Frame
    cells: BAUs | Continuum
    borrowed: tuple[str, ...]
    west: float

    def every_cell(self, timeless: bool = False) -> pd.DataFrame:
        """Return the centres of the BAUs, which need periods if the fit has a time, unless they are `timeless`."""
        if not isinstance(self.cells, BAUs):
            raise JaxfrkError("The fit has no BAUs. Pass the points or polygons to predict.")
        if self.frame.clock is not None and self.cells._frame.clock is None and not timeless:
            raise JaxfrkError("The BAUs have no periods. Pass the rows to predict, or fit with `baus.during(...)`.")
        return self.cells._places()

    def on_cells(self, table: pd.DataFrame | BAUs, covariates: Collection[str]) -> "Support":
        """Return a support whose sites are these cells, from which the trend reads the `covariates` that they have."""
        if not isinstance(table, BAUs):
            dataclasses.replace(self.frame, clock=None).read(table)  # which refuses another reference system
            table = table.dropna(subset=[name for name in covariates if name in table.columns])
            named = self.frame.named or geometry_column(table) is None
            table = BAUs(table, self.frame.coords if named else None, manifold=self.frame.surface)
        coords = [name for name in self.borrowed if name in self.frame.coords]
        own = [name for name in covariates if name in table._columns and name not in self.frame.time]
        return dataclasses.replace(self, cells=table, borrowed=tuple(dict.fromkeys([*coords, *own])))

    def cover(
        self, places: Places, usable: NDArray[np.bool_], budget: float = math.inf, blocks: Blocks | None = None
    ) -> Cover:
        """Return the sites of the usable rows. With `blocks`, each point stands for the block around it."""
        cells = self.cells._cells if isinstance(self.cells, BAUs) else self.cells
        points, polygons = np.flatnonzero(usable & ~places.areal), np.flatnonzero(usable & places.areal)
        covers = [cells.at(places.points[points]) if blocks is None else self._over(blocks, places.points[points])]
        if len(polygons):
            covers.append(cells.over(places.polygons[polygons], budget))
        cover = Cover.merged(covers, [points, polygons][: len(covers)])
        if places.times is not None:
            cover = through_time(cover, places.times)
        if not isinstance(self.cells, BAUs):
            return cover
        if self.cells._frame.clock is not None:
            cover = cover._replace(cell=cover.cell + len(self.cells._cells.centres) * cover.coords[:, -1].astype(int))
        columns = {
            field: name
            for field, name in {"fine_scale_weight": WEIGHT, "area": SIZE}.items()
            if name in self.cells._columns
        }
        return cover._replace(
            **{field: self.cells._columns[name].to_numpy(float)[cover.cell] for field, name in columns.items()}
        )

    def _over(self, blocks: Blocks, centres: NDArray[np.floating]) -> Cover:
        """Cover blocks by their nodes, or by the cells that those fall in."""
        cells = self.cells._cells if isinstance(self.cells, BAUs) else self.cells
        block, nodes = (blocks if isinstance(cells, Continuum) else blocks._replace(sites=cells.centres)).nodes(centres)
        widths, counts = blocks.widths[blocks.widths > 0], np.bincount(block, minlength=len(centres))
        found = cells.at(canonical(nodes) if self.frame.manifold.spherical else nodes)
        found = found._replace(row=block[found.row], area=widths.prod() / counts[block[found.row]])
        if isinstance(cells, Continuum) and cells.origin is None:
            # As over a polygon, white variation is taken to be constant within the gap between the data's sites.
            return found._replace(fine_scale_weight=counts[found.row] * np.minimum(cells.spacing / widths, 1).prod())
        first, entry = label_sites(np.column_stack([found.row, found.coords]))
        merged = found.take(first)._replace(area=np.bincount(entry, found.area).astype(float))
        return merged.take(np.argsort(merged.row, kind="stable"))

    def covered_shares(self, places: Places, usable: NDArray[np.bool_]) -> NDArray[np.floating]:
        """Return the share of each usable polygon that lies in any BAUs, and 1 for the other rows."""
        shares, areal = np.ones(len(usable)), usable & places.areal
        if isinstance(self.cells, BAUs) and areal.any():
            shares[areal] = self.cells._cells.covered_shares(places.polygons[areal])
        return shares

    def entries(
        self, table: pd.DataFrame, cover: Cover, levels: Mapping[str, Collection[str]]
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return a typed table's row for each entry, with the borrowed columns; and which of those each row lacks."""
        coords = canonical(cover.coords, self.west) if self.frame.manifold.spherical else cover.coords
        columns = {name: coords[:, axis] for axis, name in enumerate(self.frame.coords) if name in self.borrowed}
        names = [name for name in self.borrowed if name not in columns]
        missing = np.zeros((len(table), len(names)), bool)
        if isinstance(self.cells, BAUs) and names:
            found = typed(self.cells._columns[names].rename_axis("BAU").iloc[cover.cell], levels)
            columns |= {name: found[name].array for name in names}
            np.logical_or.at(missing, cover.row, found.isna().to_numpy())
        return table.iloc[cover.row].assign(**columns), pd.DataFrame(missing, table.index, plain_labels(names))


def incomplete(*parts: pd.DataFrame) -> tuple[NDArray[np.bool_], str]:
    """Mark the rows that any of these tables says lack a value, and describe them."""
    lacking, index = np.any([part.to_numpy(bool).any(axis=1) for part in parts], axis=0), parts[0].index
    if not lacking.any():
        return lacking, ""
    names, number = dict.fromkeys(name for part in parts for name in part.columns[part.any()]), int(lacking.sum())
    return lacking, (
        f"{number:,} of {count(len(index), 'row')} {'has' if number == 1 else 'have'} a missing value"
        f" in {listing(names)} ({rows(index[lacking])})"
    )


def outside(cover: Cover, usable: NDArray[np.bool_], index: pd.Index) -> tuple[NDArray[np.bool_], str]:
    """Mark the usable rows that no cell covers, and describe them."""
    beyond = usable & (np.bincount(cover.row, minlength=len(index)) == 0)
    if not (number := int(beyond.sum())):
        return beyond, ""
    return beyond, f"{count(number, 'row')} {'lies' if number == 1 else 'lie'} outside the BAUs ({rows(index[beyond])})"
