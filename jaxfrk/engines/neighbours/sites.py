"""The data as one row for each site, in an order from coarse to fine.

Measurements at one site share its field. Their weighted mean carries all that they say about it, and their scatter
about that mean depends on the error and the columns alone. So reducing them to their mean is exact.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.engines.lattices.sums import Summed
from jaxfrk.engines.neighbours.covariance import Rows, gather
from jaxfrk.geometry.ordering import scrambled, spread_order
from jaxfrk.geometry.search import FEWEST_POINTS
from jaxfrk.kernels.parameters import is_float
from jaxfrk.linalg.arrays import AnyArray, add_at, is_tracing, ladder, namespace, product, without_gradient
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.sharding import shard_count
from jaxfrk.linalg.static import QuickModule, replaced
from jaxfrk.models.axes import Axes
from jaxfrk.models.data import Data, padded_columns, trend_columns

_POOL_LABEL = np.int32(2**31 - 1)  # that no new point has
_BASIS_ROWS = 512  # at which a basis is evaluated at once, on the host


class Repeats(NamedTuple):
    """What measurements add to the likelihood about the means of their sites, if σ²_ε is 1.

    Attributes:
        scatter: Their part of V'D⁻¹V.
        log_det: Their part of log|D|.
        count: The number of measurements, less that of the sites.
    """

    scatter: Float[AnyArray, "c c"]
    log_det: Any
    count: Any


class OrderedSites(QuickModule):
    """The sites by their rank in `spread_order`. Outside a transformation they are padded to a power of two.

    Attributes:
        columns: Each site's weighted mean of V = [S, X, Z − Xβ]: the basis, the padded trend, and the residual.
        on_device: The rows and the columns again, which go to the device once and stay there.
        count: The number of sites, which come before those that only pad.
        rank: That of the site of each measurement.
        measured: V for each measurement.
        ridge: What a prior on β adds to the `scatter` of the repeats.
        shared: Whether several measurements may share a site.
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

    @classmethod
    def of(cls, model: Any, data: Data) -> Self:
        """Order and reduce Gaussian measurements at points, for a `Vecchia` model."""
        if not (data.footprints is None and data.source is None and data.size is None) or isinstance(data, Summed):
            raise ValueError("Neighbours take one set of Gaussian measurements at points, which have not been summed.")
        xp, n, dtype = jnp if is_tracing(model, data) else np, len(data.response), precision_of(model, data)
        size = len(data.coords) if xp is jnp else ladder(len(data.coords), FEWEST_POINTS)
        coords = xp.concatenate([data.coords, xp.repeat(data.coords[:1], size - len(data.coords), axis=0)])
        site, mask = (
            xp.arange(n) if data.site is None else data.site,
            xp.ones(n, bool) if data.mask is None else data.mask,
        )
        weight = xp.asarray(mask / (1 if data.std is None else data.std**2), dtype)
        used = summed_by(site, weight[:, None], size)[:, 0] > 0
        order, ranks = map(xp.asarray, spread_order(model.axes.without_effects(coords), used, model.by_place))
        rank, coords = ranks[site], xp.take(coords, order, axis=0)

        trend = trend_columns(data, model.beta)
        measured = xp.column_stack([design(model.basis, data.places, trend[:, :-1]), trend[:, -1]]).astype(dtype)
        used = summed_by(rank, weight[:, None], size)[:, 0] > 0
        fine_scale = xp.ones(size) if data.fine_scale_weight is None else gather(data.fine_scale_weight, order * used)
        label = xp.where(used, place_labels(model.axes, coords) if model.by_place else order, -1)
        rows = Rows(model.axes.embed(coords).astype(dtype), fine_scale.astype(dtype), xp.ones(size, dtype), label)
        ridge, shared = xp.zeros((measured.shape[1],) * 2, dtype), data.site is not None or model.by_place
        blank: Any = None
        unreduced = cls(rows, blank, blank, used.sum(dtype=np.int32), blank, rank, measured, ridge, shared)
        return unreduced._reduced(measured, weight)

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
        return replaced(self, rows=rows, columns=columns, on_device=_on_device(rows, columns))

    def with_known_trend(self, shift: Float[np.ndarray, " p"], first: int) -> Self:
        """Take the trend, whose columns begin at `first`, out of the residual, for a β that has moved by `shift`."""
        change, trend = np.eye(self.columns.shape[1], dtype=self.columns.dtype), slice(first, first + len(shift))
        change[trend, trend], change[trend, -1] = 0, -shift
        columns, repeats = (
            self.columns @ change,
            self.repeats._replace(scatter=change.T @ self.repeats.scatter @ change),
        )
        return replaced(self, columns=columns, on_device=_on_device(self.rows, columns), repeats=repeats)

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
        scatter = product(deviations.T * weight[None, repeated], deviations) + self.ridge
        repeats = Repeats(scatter, log_det, ((weight > 0).sum() - self.count).astype(measured.dtype))
        rows = self.rows._replace(error=1 / precision)
        on_device = _on_device(rows, columns)
        return replaced(self, rows=rows, columns=columns, on_device=on_device, repeats=repeats, measured=measured)


def precision_of(model: Any, data: Data) -> np.dtype:
    """Return the floating-point type in which a model and its data are worked on."""
    floats = filter(is_float, jax.tree.leaves((model.kernel, model.noise, data.coords, data.response)))
    return jax.dtypes.canonicalize_dtype(jnp.result_type(*floats, 1.0))


def design(basis: AbstractBasis, coords: Float[AnyArray, "n axes"], covariates: Float[AnyArray, "n p"]) -> Any:
    """Return [S, X]: the basis as dense rows, and the covariates with zeros up to one of a few widths."""
    xp, (n, p) = jnp if is_tracing(basis, coords, covariates) else np, covariates.shape
    covariates = xp.pad(covariates, [(0, 0), (0, padded_columns(p) - p)])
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


def _on_device(rows: Rows, columns: AnyArray) -> Any:
    return (rows, columns) if shard_count() > 1 else jax.device_put((rows, columns))


@program()
def _dense(basis: AbstractBasis, coords: AnyArray) -> Float[Array, "n r"]:
    index, value = jax.vmap(basis)(jnp.asarray(coords))
    return jnp.zeros((len(index), basis.size), value.dtype).at[jnp.arange(len(index))[:, None], index].add(value)


def summed_by(group: Any, values: Any, groups: int) -> Any:
    """Add up the rows of each group."""
    if namespace(group, values) is np:
        return np.column_stack([np.bincount(group, column, groups) for column in values.T]).astype(values.dtype)
    return add_at(jnp.zeros((groups, values.shape[1]), values.dtype), group, jnp.asarray(values))
