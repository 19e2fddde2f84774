"""The data as one row for each site, in an order from coarse to fine.

Measurements at one site share its field. Their weighted mean carries all that they say about it, and their scatter
about that mean depends on the error and the columns alone. So reducing them to their mean is exact.
"""

from types import ModuleType
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.engines.lattices.sums import Summed
from jaxfrk.engines.neighbours.covariance import Rows, gather
from jaxfrk.geometry.ordering import scrambled, spread_order
from jaxfrk.geometry.search import padded_count
from jaxfrk.kernels.abstract import AbstractCombination, Kernel
from jaxfrk.kernels.parameters import is_float
from jaxfrk.kernels.periods import PeriodFields
from jaxfrk.kernels.scales import Scales
from jaxfrk.kernels.stationary import Matern, Periodic, SquaredExponential
from jaxfrk.kernels.variables import AbstractVariables
from jaxfrk.linalg.arrays import (
    AnyArray,
    add_at,
    is_traced,
    is_tracing,
    lengthened,
    namespace,
    product,
    resized,
    without_gradient,
)
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.platforms import current_device
from jaxfrk.linalg.sharding import shard_count
from jaxfrk.linalg.static import QuickModule, replaced
from jaxfrk.models.axes import Axes
from jaxfrk.models.data import Data, padded_columns, trend_columns

_POOL_LABEL = np.int32(2**31 - 1)  # that no new point has
_FAR_FROM_ZERO = 16  # times the extent of the sites
_BASIS_ROWS = 512  # at which a basis is evaluated at once, on the host


class Repeats(NamedTuple):
    """What measurements add to the likelihood about the means of their sites, if each source's σ²_ε is 1.

    Attributes:
        scatter: Their part of V'D⁻¹V.
        log_det: Their part of log|D|.
        count: The number of measurements, less that of the sites.
    """

    scatter: Float[AnyArray, "sources c c"]
    log_det: Any
    count: Float[AnyArray, " sources"]  # type: ignore[assignment]


class GivenSites(NamedTuple):
    """The sites and their measurements in the order of the data, and in the floating-point type of the work.

    Attributes:
        places: The coordinates by which the sites are ordered.
        site: That of each measurement.
        weight: One over the square of its `std`, or zero if it only pads.
        measured: V = [S, X, Z − Xβ]: the basis, the padded trend, and the residual.
        kind: Any variable or source, which tells apart the sites at one place.
    """

    places: Float[AnyArray, "sites axes"]
    rows: Rows
    site: Int[AnyArray, " n"]
    weight: Float[AnyArray, " n"]
    measured: Float[AnyArray, "n c"]
    kind: Int[AnyArray, " sites"] | None = None

    @classmethod
    def of(cls, model: Any, data: Data, xp: ModuleType, size: int) -> Self:
        """Convert data for a `Vecchia` model, with NumPy or JAX. Copies of the first site pad it to a `size`."""
        if not (data.footprints is None and data.size is None) or isinstance(data, Summed):
            raise ValueError("Neighbours take Gaussian measurements at points, which have not been summed.")
        n, dtype, ones = len(data.response), precision_of(model, data), np.ones(len(data.coords))
        coords = centred(model, data, data.coords)
        fine_scale = ones if data.fine_scale_weight is None else data.fine_scale_weight
        coords, fine_scale = (lengthened(xp.asarray(each), size) for each in (coords, fine_scale))
        label = place_labels(model.axes, coords) if model.by_place else xp.arange(size, dtype=np.int32)
        site = xp.arange(n, dtype=np.int32) if data.site is None else xp.asarray(data.site, np.int32)
        source, places = _source_of_sites(model.noise, data, site, size), model.axes.without_effects(coords)
        kind = source
        if model.axes.several_variables:
            places, kind = places[:, :-1], places[:, -1].astype(np.int32)
        rows = Rows(
            xp.asarray(model.inputs(coords), dtype), fine_scale.astype(dtype), xp.ones(size, dtype), label, source
        )
        weight = (xp.ones(n) if data.mask is None else data.mask) / (1 if data.std is None else data.std**2)
        trend = trend_columns(data, model.beta)
        measured = xp.column_stack([design(model.basis, data.places, trend[:, :-1], xp), trend[:, -1]])
        return cls(places, rows, site, xp.asarray(weight, dtype), xp.asarray(measured, dtype), kind)

    def order(self, merge: bool) -> tuple[Int[AnyArray, " sites"], Int[AnyArray, " sites"]]:
        """Return what `spread_order` does. The kinds at one place follow each other, so they are seen together."""
        xp, used = namespace(self), summed_by(self.site, self.weight[:, None], len(self.places))[:, 0] > 0
        order, ranks = map(xp.asarray, spread_order(self.places, used, merge or self.kind is not None))
        if self.kind is None:
            return order, ranks
        order = xp.lexsort((self.kind, ranks, ~used)).astype(np.int32)
        is_new = (xp.diff(ranks[order], prepend=-1) != 0) | (xp.diff(self.kind[order], prepend=-1) != 0)
        is_new = used[order] & (is_new | (not merge))
        ranks = (xp.cumsum(is_new) - 1).astype(np.int32)[xp.argsort(order)]
        return order[xp.argsort(~is_new, stable=True)], ranks

    def padded(self, count: int) -> Self:
        """Append measurements with no weight until there are `count`, on the host."""
        site, measured = lengthened(self.site, count), lengthened(self.measured, count)
        return self._replace(site=site, weight=resized(self.weight, count), measured=measured)


class OrderedSites(QuickModule):
    """The sites by their rank in `spread_order`. Outside a transformation they are padded to a `padded_count`.

    Attributes:
        columns: Each site's weighted mean of V, which is as in `GivenSites`.
        on_device: The rows and the columns again, which go to the device once and stay there.
        count: The number of sites, which come before those that only pad.
        rank: That of the site of each measurement.
        measured: V for each measurement. For Gaussian data with a site for each, it is left empty.
        ridge: What a prior on β adds to the `scatter` of the repeats.
        shared: Whether several measurements may share a site.
        sources: The number of variances of the error, as in `Covariance`.
    """

    rows: Rows
    columns: Float[AnyArray, "sites c"]
    on_device: tuple[Rows, Float[AnyArray, "sites c"]]
    count: Any
    repeats: Repeats
    rank: Int[AnyArray, " n"]
    measured: Float[AnyArray, "n c"]
    ridge: Float[AnyArray, "c c"]
    shared: bool = eqx.field(static=True)
    sources: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Any, data: Data) -> Self:
        """Order and reduce Gaussian measurements at points, for a `Vecchia` model."""
        if is_tracing(model, data):
            given = GivenSites.of(model, data, jnp, len(data.coords))
        else:
            given = GivenSites.of(model, data, np, padded_count(len(data.coords)))
        sources = 1 if given.rows.source is None else len(model.noise.log_error) + 1
        sites = cls.ranked(given, *given.order(model.by_place), data.site is not None or model.by_place, sources)
        is_needed = sites.shared or model.family is not None
        return sites if is_needed else replaced(sites, measured=given.measured[:0].copy())

    @classmethod
    def ranked(
        cls,
        given: GivenSites,
        order: Int[AnyArray, " sites"],
        ranks: Int[AnyArray, " sites"],
        shared: bool = True,
        sources: int = 1,
    ) -> Self:
        """Put the sites in an order, as `spread_order` returns it, and reduce the measurements of each."""
        xp, rank, columns = namespace(given), ranks[given.site], given.measured.shape[1]
        used, rows = summed_by(rank, given.weight[:, None], len(order))[:, 0] > 0, given.rows.at(order)
        rows, blank = rows._replace(label=xp.where(used, rows.label, -1)), cast(Any, None)
        ridge = xp.zeros((columns, columns), given.measured.dtype)
        unreduced = cls(
            rows, blank, blank, used.sum(dtype=np.int32), blank, rank, given.measured, ridge, shared, sources
        )
        return unreduced._reduced(given.measured, given.weight)

    def remeasured(self, residual: Float[AnyArray, " n"], weight: Float[AnyArray, " n"]) -> Self:
        """Return the same sites with other measurements, given as Z − Xβ and one over the squares of their errors."""
        xp = namespace(self.measured, residual, weight)
        return self._reduced(xp.column_stack([self.measured[:, :-1], residual]), weight)

    def with_ridge(self, precision: Float[AnyArray, "p p"], first: int) -> Self:
        """Give later measurements a prior on β with this precision. The trend's columns begin at `first`."""
        after = len(self.ridge) - first - len(precision)
        return replaced(self, ridge=namespace(precision).pad(precision, (first, after)))

    def pooled(self, pool: Int[AnyArray, " sites"], noise: Float[AnyArray, " 2"]) -> Self:
        """Replace the site at the head of each pool by the weighted mean of its members, at their middle.

        Where the field hardly changes within a pool, a few such means say as much as the many weak rows behind them.
        """
        rows, xp, pool = self.rows, namespace(self.rows, pool, noise), namespace(pool).maximum(pool, 0)
        weight = xp.where(rows.label < 0, 0, 1 / (noise[0] * rows.fine_scale + noise[1] * rows.error))[:, None]
        total = summed_by(pool, weight, len(pool))
        total = xp.where(total > 0, total, 1)
        points, columns = (
            summed_by(pool, weight * values, len(pool)) / total for values in (rows.points, self.columns)
        )
        rows = Rows(
            points, 0 * rows.fine_scale, 1 / (noise[1] * total[:, 0]), xp.where(rows.label < 0, -1, _POOL_LABEL)
        )
        return replaced(self, **_placed(rows, columns))

    def with_known_trend(self, shift: Float[np.ndarray, " p"], first: int) -> Self:
        """Take the trend, whose columns begin at `first`, out of the residual, for a β that has moved by `shift`."""
        change, trend = np.eye(self.columns.shape[1], dtype=self.columns.dtype), slice(first, first + len(shift))
        change[trend, trend], change[trend, -1] = 0, -shift
        columns, repeats = (
            self.columns @ change,
            self.repeats._replace(scatter=change.T @ self.repeats.scatter @ change),
        )
        return replaced(self, **_placed(self.rows, columns), repeats=repeats)

    def head(self, size: int) -> tuple[Rows, Float[AnyArray, "size c"]]:
        """Return the first rows and their columns."""
        return jax.tree.map(lambda array: array[:size], (self.rows, self.columns))

    def _reduced(self, measured: Float[AnyArray, "n c"], weight: Float[AnyArray, " n"]) -> Self:
        """Reduce measurements to the weighted mean of each site, and their scatter. A masked one has no weight."""
        xp, rank, size = namespace(self.rank, measured, weight), self.rank, len(self.rows.label)
        precision = xp.where(self.rows.label < 0, 1, summed_by(rank, weight[:, None], size)[:, 0])
        columns = summed_by(rank, weight[:, None] * measured, size) / precision[:, None]
        repeated = slice(None if self.shared else 0)
        deviations = measured[repeated] - columns[rank[repeated]]
        log_det = xp.log(precision).sum() - xp.log(xp.where(weight > 0, weight, 1)).sum()
        if (source := self.rows.source) is None:
            weights, sites = weight[None], xp.reshape(self.count, 1)
        else:
            own = source[None] == np.arange(self.sources)[:, None]
            weights, sites = weight[None] * own[:, rank], xp.sum(own & (self.rows.label >= 0)[None], axis=1)
        scatter = xp.stack([product(deviations.T * each[None, repeated], deviations) + self.ridge for each in weights])
        repeats = Repeats(scatter, log_det, ((weights > 0).sum(axis=1) - sites).astype(measured.dtype))
        placed = _placed(self.rows._replace(error=1 / precision), columns)
        return replaced(self, **placed, repeats=repeats, measured=measured)


def _source_of_sites(noise: Any, data: Data, site: Any, size: int) -> Any:
    """Return the `source` of `Rows`."""
    if not np.ndim(noise.log_error):
        if data.source is not None and noise.log_error is not None:
            raise ValueError("The data has a `source`, so give the noise a list of error variances.")
        return None
    if data.source is None:
        raise ValueError("The noise has several error variances. Say which applies where, in the data's `source`.")
    xp = namespace(site)
    source = xp.where(data.source < 0, len(noise.log_error), data.source).astype(np.int32)
    if xp is jnp:
        return jnp.zeros(size, np.int32).at[site].set(source)
    (found := np.zeros(size, np.int32))[site] = source
    if np.any(found[site] != source):
        raise ValueError("With neighbours, the measurements at a site must have one `source`. List the site for each.")
    return found


def precision_of(model: Any, data: Data) -> np.dtype:
    """Return the floating-point type in which a model and its data are worked on."""
    if data.coords.dtype == np.float64:
        return jax.dtypes.canonicalize_dtype(np.float64)
    floats = filter(is_float, jax.tree.leaves((model.kernel, model.noise, data.coords, data.response)))
    return jax.dtypes.canonicalize_dtype(jnp.result_type(*floats, 1.0))


def centred(model: Any, data: Data, coords: Float[AnyArray, "n columns"]) -> Float[AnyArray, "n columns"]:
    """Measure places from the data's first site, along the axes where float32 would round away their differences.

    That needs data on the host, and a kernel that is the same everywhere.
    """
    if jax.enable_x64.value or model.axes.manifold.spherical or not isinstance(data.coords, np.ndarray):
        return coords
    places = model.axes.place(data.coords)
    is_far = np.abs(places[0]) > _FAR_FROM_ZERO * np.ptp(places, axis=0)
    if not (is_far.any() and model.deformation is None and is_same_everywhere(model.kernel)):
        return coords
    return coords - resized(places[0] * is_far, coords.shape[1])[None]


def is_same_everywhere(kernel: Kernel) -> bool:
    """Say whether a kernel is known to depend only on the step between two places."""
    if isinstance(kernel, AbstractCombination):
        return all(map(is_same_everywhere, kernel.parts))
    if isinstance(kernel, PeriodFields):
        return is_same_everywhere(kernel.changing) and is_same_everywhere(kernel.lasting)
    if isinstance(kernel, AbstractVariables):
        return all(map(is_same_everywhere, kernel.fields()))
    return type(kernel) in (Scales, Matern, SquaredExponential, Periodic)


def design(
    basis: AbstractBasis, coords: Float[AnyArray, "n axes"], covariates: Float[AnyArray, "n p"], xp: ModuleType
) -> Any:
    """Return [S, X]: the basis as dense rows, and the covariates with zeros up to one of a few widths."""
    n, p = covariates.shape
    covariates = xp.concatenate([covariates, xp.zeros((n, padded_columns(p) - p), covariates.dtype)], axis=1)
    if not basis.size:
        return covariates
    if xp is jnp:
        return jnp.column_stack([_dense(basis, coords), covariates])
    starts = range(0, n, _BASIS_ROWS)
    parts = (np.asarray(_dense(basis, gather(coords, np.arange(start, start + _BASIS_ROWS)))) for start in starts)
    return np.column_stack([np.concatenate([np.zeros((0, basis.size), covariates.dtype), *parts])[:n], covariates])


def place_labels(axes: Axes, coords: Float[AnyArray, "n axes"]) -> Int[AnyArray, " n"]:
    """Return a label for each point that depends on its place and time alone."""
    xp, places = namespace(coords), without_gradient(axes.without_effects(coords)) + 0.0
    places = places if xp is jnp else np.ascontiguousarray(places, jax.dtypes.canonicalize_dtype(places.dtype))
    labels = xp.zeros(len(places), np.int32)
    for word in places.view(np.int32).T:
        labels = scrambled(labels ^ word)
    return labels


def _placed(rows: Rows, columns: AnyArray) -> dict[str, Any]:
    """Return those fields of `OrderedSites` and their copy `on_device`. On a CPU the two share their memory."""
    on_device = (rows, columns) if shard_count() > 1 else jax.device_put((rows, columns))
    if namespace(rows, columns) is np and not is_traced(on_device) and current_device().platform == "cpu":
        rows, columns = jax.tree.map(np.asarray, on_device)
    return {"rows": rows, "columns": columns, "on_device": on_device}


@program()
def _dense(basis: AbstractBasis, coords: AnyArray) -> Float[Array, "n r"]:
    index, value = jax.vmap(basis)(jnp.asarray(coords))
    return jnp.zeros((len(index), basis.size), value.dtype).at[jnp.arange(len(index))[:, None], index].add(value)


def summed_by(group: Any, values: Any, groups: int) -> Any:
    """Add up the rows of each group."""
    if namespace(group, values) is np:
        return np.column_stack([np.bincount(group, column, groups) for column in values.T]).astype(
            values.dtype, copy=False
        )
    return add_at(jnp.zeros((groups, values.shape[1]), values.dtype), group, jnp.asarray(values))
