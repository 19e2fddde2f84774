"""The training rows as arrays, before a basis is chosen."""

import dataclasses

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.encoding.checks.degenerate import is_constant
from jaxfrk.errors import JaxfrkError
from jaxfrk.families.abstract import Family
from jaxfrk.families.binomial import Binomial
from jaxfrk.geometry.sites import label_sites
from jaxfrk.models.data import Data
from jaxfrk.models.footprints import Footprints

_MOST_OVERLAPS = 10**8  # pairs of footprints at a site, over all sites


@dataclasses.dataclass(frozen=True)
class Sample:
    """Measurements of weighted sums over sites.

    Attributes:
        weights: C, rows × sites.
        anchors: One point for each row.
        dataset: Each row's data set.
        source: For each data set, as in `Data`.
        size: For a family, each row's trials or exposure, times its area if it is a sum. C then holds averages.
        entry_covariates: For a family, the trend at each non-zero of C.
        member: For each complete row of the tables, the row here that stands for it.
        censored: With `offset`, as in `Data`.
        inputs: At each site, the coordinates of the effects in the formula. Sites may differ in these alone.
        carrying: For amounts that can be zero, the share of the rows that in effect carries their total.
    """

    coords: NDArray[np.floating]
    fine_scale_weight: NDArray[np.floating]
    weights: scipy.sparse.csr_array
    anchors: NDArray[np.floating]
    response: NDArray[np.floating]
    covariates: NDArray[np.floating]
    std: NDArray[np.floating]
    dataset: NDArray[np.integer]
    source: NDArray[np.integer]
    size: NDArray[np.floating] | None = None
    entry_covariates: NDArray[np.floating] | None = None
    member: NDArray[np.integer] | None = None
    censored: NDArray[np.integer] | None = None
    inputs: NDArray[np.floating] | None = None
    carrying: float | None = None
    offset: NDArray[np.floating] | None = None

    @property
    def at_point(self) -> NDArray[np.bool_]:
        """Mark the rows that measure one site alone."""
        return (np.diff(self.weights.indptr) == 1) & (self.weights.data[self.weights.indptr[:-1]] == 1)

    @property
    def totals(self) -> NDArray[np.floating]:
        """The sum of each row's weights."""
        return np.add.reduceat(self.weights.data, self.weights.indptr[:-1])

    @property
    def scale(self) -> NDArray[np.floating]:
        """What multiplies the process in each row's mean."""
        return self.totals if self.size is None else self.size

    def less_offset(self, values: NDArray[np.floating]) -> NDArray[np.floating]:
        """Take any offset from a latent value of each row."""
        return values if self.offset is None else values - self.offset

    def constant(self, family: Family | None) -> float | None:
        """Return the one value of the process, if nothing scatters about it. Counts do, unless they are at a bound."""
        values = self.response / self.scale
        if self.offset is not None:
            return None
        if family is not None and family.counts and values[0] not in (0, 1 if isinstance(family, Binomial) else 0):
            return None
        return float(values[0]) if is_constant(values) else None

    def as_patchy(self) -> "Sample":
        """Set `carrying`, which is 1 / (1 + CV²)."""
        values = self.response / self.scale
        return dataclasses.replace(self, carrying=float(values.mean() ** 2 / np.mean(values**2)))

    def places(self) -> NDArray[np.integer]:
        """Return where `data` puts each complete row of the tables."""
        places = np.argsort(np.argsort(~self.at_point, kind="stable"))
        return places if self.member is None else places[self.member]

    def merged(self, twin: NDArray[np.integer]) -> "Sample":
        """Keep the rows that are their own twin, each of which stands for its copies."""
        chosen = twin == np.arange(len(twin))
        return dataclasses.replace(self.taken(chosen), member=(chosen.cumsum() - 1)[twin])

    def taken(self, chosen: NDArray[np.bool_]) -> "Sample":
        """Keep some rows, and all the sites."""
        names = ["weights", "anchors", "response", "covariates", "std", "dataset", "size", "censored", "offset"]
        entries = None if self.entry_covariates is None else self.entry_covariates[chosen[self.weights.tocoo().row]]
        kept = {name: values[chosen] for name in names if (values := getattr(self, name)) is not None}
        return dataclasses.replace(self, **kept, entry_covariates=entries, member=None)

    def without_inputs(self) -> "Sample":
        """Make the sites at one place one again, to choose a field for them."""
        first, site = label_sites(self.coords)
        weights = self.weights @ scipy.sparse.csr_array((np.ones(len(site)), (np.arange(len(site)), site)))
        sites = {name: getattr(self, name)[first] for name in ("coords", "fine_scale_weight")}
        return dataclasses.replace(self, **sites, weights=weights.sorted_indices(), entry_covariates=None, inputs=None)

    def with_sites_by_dataset(self) -> "Sample":
        """Give each data set of points its own copy of the sites that it shares with another."""
        shared = self.weights.indices
        first, site = label_sites(np.column_stack([shared, self.dataset]))
        weights = scipy.sparse.csr_array((np.ones(len(site)), (np.arange(len(site)), site)))
        names = "coords", "fine_scale_weight", "inputs"
        sites = {name: values[shared[first]] for name in names if (values := getattr(self, name)) is not None}
        return dataclasses.replace(self, **sites, weights=weights)

    def averaged(self) -> "Sample":
        """Replace the points of one data set at one site by their mean, which has a smaller error."""
        site = np.where(self.at_point, self.weights.indices[self.weights.indptr[:-1]], -1 - np.arange(len(self.std)))
        first, group = label_sites(np.column_stack([site, self.dataset]))
        mean = scipy.sparse.csr_array((1 / np.bincount(group)[group], (group, np.arange(len(group)))))
        means = {
            name: mean @ x for name in ("response", "covariates", "offset") if (x := getattr(self, name)) is not None
        }
        firsts = {name: getattr(self, name)[first] for name in ("weights", "anchors", "dataset")}
        member = group if self.member is None else group[self.member]
        return dataclasses.replace(self, **means, **firsts, std=np.sqrt(mean.power(2) @ self.std**2), member=member)

    def data(self, basis: AbstractBasis | None) -> Data:
        """Return the core's form, with the points and their sites first. Only footprints need the basis."""
        at_point = self.at_point
        order, site = np.argsort(~at_point, kind="stable"), self.weights.indices[self.weights.indptr[:-1]][at_point]
        sites = np.argsort(np.bincount(site, minlength=len(self.coords)) == 0, kind="stable")
        place, footprints = np.zeros(len(sites), np.int32), None
        sites = sites[np.bincount(self.weights.indices, minlength=len(sites))[sites] > 0]
        place[sites] = np.arange(len(sites))
        site = place[site]
        coords = (self.coords if self.inputs is None else np.column_stack([self.coords, self.inputs]))[sites]
        varying, several = None, self.size is None and len(self.source) > 1 and self.source.max() >= 0
        if not at_point.all():
            assert basis is not None
            areal = self.weights[~at_point][:, sites]
            if np.sum(np.bincount(areal.indices) ** 2) > _MOST_OVERLAPS:
                raise JaxfrkError("Too many footprints overlap. Use coarser `baus`, or average repeated footprints.")
            footprints = Footprints.over(basis, coords, areal)
            if self.entry_covariates is not None:
                entries = self.weights.tocoo()
                chosen = np.lexsort((place[entries.col], entries.row))
                varying = self.entry_covariates[chosen[~at_point[entries.row[chosen]]]]
        return Data(
            coords=coords,
            response=self.response[order],
            covariates=self.covariates[order],
            std=None if np.all(self.std == 1) and self.source.min() >= 0 else self.std[order],
            site=None if footprints is None and np.array_equal(site, np.arange(len(coords))) else site,
            fine_scale_weight=None if np.all(self.fine_scale_weight == 1) else self.fine_scale_weight[sites],
            source=self.source[self.dataset[order]] if several else None,
            footprints=footprints,
            size=None if self.size is None or np.all(self.size == 1) else self.size[order],
            footprint_covariates=varying,
            censored=None if self.censored is None or not self.censored.any() else self.censored[order],
            offset=None if self.offset is None else self.offset[order],
        )
