"""A model with neighbours, given its data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxfrk.basis.abstract import Shortfall
from jaxfrk.basis.effects.additive import first_field
from jaxfrk.engines.neighbours import exact
from jaxfrk.engines.neighbours.chain import Errors, chain_errors, coloured, summed_variances
from jaxfrk.engines.neighbours.covariance import Covariance, Rows
from jaxfrk.engines.neighbours.kriging import Kriged, KrigingPlan
from jaxfrk.engines.neighbours.left_out import left_out
from jaxfrk.engines.neighbours.likelihood import FAR_APART, Totals, total_of_blocks, totals_and_pulls, whiten
from jaxfrk.engines.neighbours.neighbourhoods import Neighbourhoods
from jaxfrk.engines.neighbours.sites import OrderedSites, centred, design, place_labels, precision_of
from jaxfrk.engines.neighbours.trend import Solved, solve_trend
from jaxfrk.families.abstract import Family
from jaxfrk.kernels.abstract import has_part
from jaxfrk.kernels.periods import PeriodFields
from jaxfrk.linalg.arrays import AnyArray, is_traced, is_tracing, matmul, namespace, on_host, product
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import Constant, replaced
from jaxfrk.models.axes import Axes
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data
from jaxfrk.models.draws import DRAWS_AT_ONCE, labelled_noise, on_scale
from jaxfrk.models.left_out import LeftOut
from jaxfrk.models.posterior import Posterior
from jaxfrk.models.shortfall import missed_variance
from jaxfrk.models.targets import Moments, Points, Regions, Scale, points_of

CHAINED_SITES, CHAINED_POINTS = 47, 23  # that a tiled model conditions the error of a new point on
_MANY_SITES = 2**20  # beyond which the searches make room for the pulls
_REACH = 0.25  # of the longest side of the box of the sites: half the way to no coverage


class Ordered(Data):
    """Data that knows its blocks, so that no transformation has to search for them.

    Attributes:
        sizes: The number of sites, of a block's neighbours and of its own rows, for which those hold.
    """

    blocks: Constant = eqx.field(static=True, kw_only=True)
    sizes: tuple[int, int, int] = eqx.field(static=True, kw_only=True)

    def padded(self, rows: int) -> Any:
        return Data(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Data)}).padded(rows)


@dataclasses.dataclass(frozen=True, eq=False)
class ByNeighbours(Conditioned):
    """Each tile of sites is conditioned on its nearest earlier sites, and each new point on the sites around it."""

    def __post_init__(self) -> None:
        self._move_to_host()

    @functools.cached_property
    def sites(self) -> OrderedSites:
        """The data as one row for each site."""
        return OrderedSites.of(self.model, self.data)

    @functools.cached_property
    def covariance(self) -> Covariance:
        """The kernel and the noise."""
        return Covariance.of(self.model.kernel, self.model.noise, precision_of(self.model, self.data))

    @functools.cached_property
    def search(self) -> Neighbourhoods:
        """The searches among the sites."""
        return Neighbourhoods(self.model.kernel, self.sites.rows.points, self.sites.count)

    @functools.cached_property
    def blocks(self) -> Int[AnyArray, "blocks m"]:
        """The ranks of the sites in each block."""
        model, data = self.model, self.data
        if isinstance(data, Ordered) and data.sizes == (len(data.coords), model.neighbours, model.tile):
            return data.blocks.array
        return self.search.blocks(model.tile, model.neighbours)

    @functools.cached_property
    def solved(self) -> Solved:
        """The posterior and the log-likelihoods."""
        return self._solved(self._totals_and_pulls[0], len(self.data.coords) > FAR_APART)

    @property
    def is_exact(self) -> bool:
        """Whether the sites are so few that prediction and leaving out use all of them.

        A model with a basis and without `by_place` comes from a file of version 3 or from `core`, where the nearest
        sites alone have always made its predictions.
        """
        return len(self.data.coords) <= exact.ALL_SITES and (self.model.by_place or not self.model.basis.size)

    @property
    def can_pool(self) -> bool:
        """Whether near sites can be replaced by their mean, which across periods, variables or data sets is void."""
        is_mixed = self.model.axes.several_variables or np.ndim(self.model.noise.log_error)
        return not (is_mixed or has_part(self.model.kernel, PeriodFields))

    def with_model(self, model: Any, same_search: bool = False) -> Self:
        """Return the same sites under other parameters, but for β. The `same_search` spares sorting them again."""
        other = type(self)(model, self.data)
        vars(other).update({"sites": self.sites} | ({"search": self.search} if same_search else {}))
        return other

    def forget_search(self) -> None:
        """Free the memory of the searches. They would be made again if they were needed."""
        vars(self).pop("search", None)

    def noise_variances(self) -> Float[np.ndarray, " sites"]:
        """Return, on the host, that of the white part of ξ plus the error, for the mean at each site by rank."""
        return np.asarray(self.covariance.nuggets(self.sites.rows))[: self.sites.count]

    def solved_in_batches(self) -> Solved:
        """Return what `solved` is, without the pulls that leaving out would need."""
        totals = total_of_blocks(self.covariance, self.sites, self.blocks, self.model.tile)
        return self._solved(totals, len(self.data.coords) > FAR_APART)

    def solve(self) -> Posterior:
        return self.solved.posterior

    def log_likelihood(self) -> Float[AnyArray, ""]:
        return self._solved(whiten(self.covariance, self.sites, self.blocks, self.model.tile)[0], False).at_start

    def moments(self, where: Points | Regions) -> Moments:
        points, posterior, r = points_of(where), self.posterior, self.model.basis.size
        (mean, loading, variance), missed = self._at_points(points), self.missed(points)
        coverage, xp = self.coverage(points.coords), namespace(loading, where)
        if isinstance(where, Regions):
            idle = where.weight == 0  # points that only pad
            errors = self._errors(self.new_rows(points), xp.where(idle, where.count, where.region))
            variance = where.sum(xp.asarray(summed_variances(errors, where.weight)) / (where.weight + idle))
            mean, loading, missed = map(where.sum, (mean, loading, where.weight * missed))
            coverage = where.share_covered(coverage)
        of_basis = xp.sum(product(loading[:, :r], posterior.covariance) * loading[:, :r], axis=1)
        return Moments(mean, variance + missed + of_basis, loading[:, r:], coverage)

    def draws(self, where: Points | Regions, key: Array, count: int, scale: Scale, universal: bool) -> AnyArray:
        new = self.new_rows(points := points_of(where))
        mean, loading, _ = self._at_points(points)
        # Rows at one place share its ξ, but what the basis misses only if their effects are the same too.
        labels = (
            place_labels(Axes(), centred(self.model, self.data, points.coords)) if self.model.by_place else new.label
        )
        errors = self._once(self._errors, new, where.group if isinstance(where, Regions) else None)
        parts = loading, errors, self.missed(points), labels, where, self.model.family, key, count, scale
        posterior = replaced(self.posterior, working=None)
        if self.model.family is not None or mean.dtype == loading.dtype:
            return _drawn(posterior, mean, *parts)
        centre = where.sum(mean) if isinstance(where, Regions) else mean  # which float32 would round
        return np.asarray(_drawn(posterior, 0 * mean, *parts)) + centre[None]

    def left_out(self) -> LeftOut:
        if self.is_exact:
            pulls = exact.exact_pulls(self.covariance, self.sites)
            solved = self._solved(exact.totals_of(self.sites, pulls), False)
        else:
            solved, pulls = self.solved, self._totals_and_pulls[1]
        errors = np.asarray(self.covariance.noise[1:], float)[0 if self.sites.rows.source is None else self.data.source]
        return left_out(self.data, self.sites, errors, pulls, solved, self.model.beta)

    def coverage(self, coords: Float[AnyArray, "n columns"]) -> Float[AnyArray, " n"]:
        """Return 1 for a point within the box of the sites in space, and less beyond."""
        xp, axes = namespace(self.data.coords, coords), self.model.axes
        sites, points = (axes.manifold.embed(axes.place(each)).T for each in (self.data.coords, coords))
        ends = [(axis.min(), axis.max()) for axis in sites]
        outside = (xp.maximum(lower - axis, axis - upper) for axis, (lower, upper) in zip(points, ends, strict=True))
        longest = functools.reduce(xp.maximum, (upper - lower for lower, upper in ends))
        return xp.clip(1 - functools.reduce(xp.maximum, outside) / (2 * _REACH * longest + 1e-30), 0, 1)

    def with_rows(self, new: Data) -> tuple[Self, Float[AnyArray, ""]]:
        joined = type(self)(self.model, self.data.joined(new), None, self.local)
        return joined, joined.solved.at_posterior

    def numbers_per_draw(self, points: int) -> int:
        return points + self.model.basis.size

    @functools.cached_property
    def _totals_and_pulls(self) -> tuple[Totals, Any]:
        """The sums over all blocks and, where leaving out could need them, the pulls that come with them."""
        arguments = self.covariance, self.sites, self.blocks, self.model.tile
        if self.is_exact or is_tracing(self.model, self.data):
            return whiten(*arguments)[0], None
        if len(self.data.coords) > _MANY_SITES:
            self.forget_search()
        return totals_and_pulls(*arguments)

    def _solved(self, totals: Totals, guarded: bool) -> Solved:
        totals = totals.with_repeats(self.sites.repeats, self.covariance)
        return solve_trend(self.model.prior, totals, guarded).around(self.model.beta)

    def new_rows(self, points: Points) -> Rows:
        """Return some points as kriging takes them."""
        model, n, dtype = self.model, len(points.coords), precision_of(self.model, self.data)
        points = on_host(points)
        coords = centred(model, self.data, points.coords)
        fine_scale = np.ones(n) if points.fine_scale_weight is None else points.fine_scale_weight
        label = len(self.data.coords) + np.arange(n) if points.site is None else points.site
        label = place_labels(model.axes, coords) if model.by_place else label.astype(np.int32)
        source = np.zeros(n, np.int32) if np.ndim(model.noise.log_error) else None
        return Rows(model.inputs(coords).astype(dtype), fine_scale.astype(dtype), np.zeros(n, dtype), label, source)

    @property
    def kriging(self) -> Self:
        """What predicts for this model: itself."""
        return self

    def with_kriged(self, kriged: Kriged) -> Self:
        """Return a copy that will only be asked for the moments at some points, which have been kriged already."""
        return replaced(self, _known_kriged=kriged)

    def _at_points(self, points: Points) -> tuple[Any, Any, Any]:
        """Return the means, their derivatives in η given β and then in β, and the variances given both."""
        model, posterior, (r, p) = self.model, self.posterior, self.posterior.gain.shape
        predicted, variance = vars(self).get("_known_kriged") or self._once(self._kriged, self.new_rows(points))
        xp, covariates = jnp if is_traced(predicted, points, posterior) else np, points.design(p)
        unexplained = (design(model.basis, points.coords, covariates, xp) - predicted[:, :-1]).astype(predicted.dtype)
        of_basis, of_trend = unexplained[:, :r], unexplained[:, r : r + p]
        mean = product(covariates, model.beta) + predicted[:, -1]
        mean += product(of_basis, posterior.mean) + product(of_trend, posterior.beta - model.beta)
        loading = xp.column_stack([of_basis, of_trend - product(of_basis, posterior.gain)])
        # On the host a mean keeps the digits of its trend, which may be large beside the field.
        return (
            mean.astype(np.result_type(predicted.dtype, covariates.dtype) if xp is np else predicted.dtype),
            loading,
            variance,
        )

    def _once(self, method: Callable[..., Any], new: Rows, *others: Any) -> Any:
        """Call a method, or reuse its last result. Totals and a local scale ask for the same points several times."""
        if is_tracing(self.model, self.data, new, others):
            return method(new, *others)
        asked: Any = new.points, new.fine_scale, new.label if self.covariance.noise[0] else None, *others
        before, result = vars(self).get(name := f"_last{method.__name__}", ((), None))
        if result is None or not all(map(np.array_equal, before, asked)):
            result = method(new, *others)
            vars(self)[name] = jax.tree.map(np.array, asked), result
        return result

    def _kriged(self, new: Rows) -> Any:
        if self.is_exact:
            return exact.krige_exactly(self.covariance, self.sites, new)
        model, (sites, among) = self.model, self._pooled(self.model.pool)
        shared = self.covariance, *sites.on_device
        return KrigingPlan.of(self.search, new, model.around, among, model.tile > 1, shared).kriged(*shared)

    def _errors(self, new: Rows, group: Int[AnyArray, " n"] | None = None) -> Errors:
        model, targets = self.model, self.search.mapped(new.points)
        count, earlier, pool = model.around, model.neighbours, 1
        if model.tile > 1 and model.neighbours < len(self.data.coords) - 1:
            # Each point has a block of its own here, so a few pools stand for the many sites around a cell.
            count, earlier, pool = CHAINED_SITES, CHAINED_POINTS, max(count // (2 * CHAINED_SITES), 1) * model.pool
        sites, among = self._pooled(pool if self.can_pool else 1)
        near = self.search.around(targets, count, among)
        return chain_errors(self.covariance, sites.rows, near, new, targets, earlier, group)

    def _pooled(self, size: int) -> tuple[OrderedSites, Any]:
        """Return the sites, pooled so many at a time on average, and how many of the first stand for them all."""
        if size == 1:
            return self.sites, self.sites.count
        among = -(-self.sites.count // size)
        if size not in self._pools:
            self._pools[size] = self.sites.pooled(self.search.nearest_among(among), self.covariance.noise)
        return self._pools[size], among

    @functools.cached_property
    def _pools(self) -> dict[int, OrderedSites]:
        return {}

    def missed(self, points: Points) -> Any:
        """Return the variance of the basis's part of the field, where the basis does not reach."""
        if not self.model.basis.size:
            return np.zeros(len(points.coords), precision_of(self.model, self.data))
        missed = _missed(replaced(self.model, kernel=None, axes=None, deformation=None), points.coords)
        return missed if is_traced(missed) else np.asarray(missed)


@program()
def _missed(model: Any, coords: Array) -> Array:
    variance, coverage = jax.vmap(model.basis.shortfall)(coords)
    in_field = np.arange(variance.shape[1]) < len(first_field(model.basis).sizes)  # whose detail ξ carries
    return missed_variance(model, Shortfall(variance * (1 - coverage[:, None] * in_field[None]), coverage))


@program("draws", "scale")
def _drawn(
    posterior: Posterior,
    mean: Array,
    loading: Array,
    errors: Errors,
    beyond: Array,
    labels: Array,
    where: Points | Regions,
    family: Family | None,
    key: Array,
    draws: int,
    scale: Scale,
) -> Float[Array, "draws n"]:
    root = block_diag(*(matmul(x, inverse_cholesky(x).T) for x in (posterior.covariance, posterior.beta_covariance)))
    loading, count = matmul(loading, root), min(draws, DRAWS_AT_ONCE)

    def batch(key: Array) -> Array:
        for_coefficients, for_errors, for_beyond = jax.random.split(key, 3)
        values = mean[:, None] + matmul(loading, jax.random.normal(for_coefficients, (len(root), count), mean.dtype))
        values += coloured(errors, jax.random.normal(for_errors, (len(mean), count), errors.sd.dtype))
        if len(posterior.mean):
            values += labelled_noise(for_beyond, labels, beyond, count)
        return on_scale(family, where, values, scale).T

    batches = jax.lax.map(batch, jax.random.split(key, -(-draws // count)))
    return batches.reshape(len(batches) * count, batches.shape[2])[:draws]
