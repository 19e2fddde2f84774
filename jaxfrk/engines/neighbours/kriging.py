"""Prediction and simulation from neighbours.

A new point is kriged from its neighbours among the data. For sums and joint draws, the new points are put in a random
order, and the error of each is also regressed on those of its earlier neighbours: e = Be + √f ε.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.empty import Empty
from jaxfrk.engines.neighbours.blocks import Kernel, Rows, prepare_whitening, whiten
from jaxfrk.engines.neighbours.likelihood import Reduced
from jaxfrk.engines.neighbours.scales import Scales
from jaxfrk.geometry.search import around, earlier
from jaxfrk.linalg.arrays import AnyArray, matmul, namespace, product, take
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky, solve_unit_lower
from jaxfrk.linalg.platforms import by_platform
from jaxfrk.linalg.sharding import pad_rows
from jaxfrk.models.draws import DRAWS_AT_ONCE
from jaxfrk.models.targets import Points

FEWEST_AROUND = 47  # neighbours of a new point
ALL_SITES = 1536  # up to which every site is one
_NUDGE = 1e-5
_STRIP = 64  # rows
_CHAIN, _WIDE_CHAIN = 128, 2048  # new points that one solve takes, on a CPU and elsewhere
_REACH = 0.25  # of the longest side of the box of the sites: half the way to no coverage


class Errors(NamedTuple):
    """The errors at the new points in their `order`, given β and η: B, by its `index` and `weights`, and √f."""

    order: Int[AnyArray, " n"]
    index: Int[AnyArray, "n m"]  # type: ignore[assignment]
    weights: Float[AnyArray, "n m"]
    sd: Float[AnyArray, " n"]


class Kriging(NamedTuple):
    """A model's parameters and data, from which any points can be predicted.

    Attributes:
        earlier: The number of neighbours in the likelihood. A new point takes about twice as many.
    """

    basis: AbstractBasis
    scales: Scales
    kernel: Kernel
    reduced: Reduced
    earlier: int

    def at(self, points: Points) -> Rows:
        """Return the sites followed by the points."""
        sites, n = self.reduced.rows, len(points.coords)
        xp, first, zeros = namespace(sites, points), len(sites.label), np.zeros((n, 1), sites.points.dtype)
        trend = zeros[:, :0] if points.covariates is None else points.covariates
        if trend.shape != (shape := (n, sites.columns.shape[1] - 1)):
            raise ValueError(f"The points need covariates of shape {shape}; got {trend.shape}.")
        fine = zeros[:, 0] + 1 if points.fine_scale_weight is None else points.fine_scale_weight
        label = first + np.arange(n, dtype=np.int32) if points.site is None else points.site
        new = points.coords, self.scales.embed(points.coords), xp.column_stack([trend, zeros]), fine, zeros[:, 0], label
        return Rows._make(xp.concatenate(both) for both in zip(sites, new, strict=True))

    def regressed(self, rows: Rows) -> tuple[Float[AnyArray, "n c"], Float[AnyArray, " n"]]:
        """Return each point's row of V less what its neighbours' rows predict, and the variance that remains."""
        if (first := len(self.reduced.rows.label)) <= ALL_SITES and not self.basis.size:
            return self._from_all(Rows._make(leaf[first:] for leaf in rows))
        near, own = self._near(rows), np.arange(first, len(rows.label), dtype=np.int32)
        whitened, last = whiten(self.basis, self.kernel, rows, namespace(near).column_stack([near, own]))
        return whitened / last, last[:, 0] ** -2

    def prepare(self) -> None:
        """Begin to compile what points need, on another thread."""
        prepare_whitening(self.basis, self.kernel, self.reduced.rows, self.around + 1)

    @property
    def around(self) -> int:
        """The number of neighbours of a new point."""
        return max(2 * self.earlier + 1, FEWEST_AROUND)

    def _near(self, rows: Rows) -> Int[AnyArray, "n k"]:
        sites = self.reduced.rows.points
        return around(sites, self.scales.search, self.reduced.used, rows.points[len(sites) :], self.around)

    def exact_factor(self) -> np.ndarray:
        """Return, on the host, the upper Cholesky factor of the covariance of all the sites."""
        sites, kernel = _widened((self.reduced.rows, self.kernel))
        lower = np.zeros((len(sites.label),) * 2)
        for start in range(0, len(lower), _STRIP):  # a triangle, in strips that stay in the cache
            strip, before = _some(sites, start, start + _STRIP), _some(sites, 0, start + _STRIP)
            lower[start : start + _STRIP, : start + _STRIP] = kernel.between(strip, before)
        lower[np.diag_indices_from(lower)] += kernel.nugget(sites)
        return scipy.linalg.cholesky(lower.T, overwrite_a=True, check_finite=False)

    def _from_all(self, new: Rows) -> tuple[Any, Any]:
        """Krige exactly, with one factorisation for all the points."""
        sites, kernel = self.reduced.rows, self.kernel
        if namespace(sites, kernel, new) is not np:
            return _kriged_exactly(
                kernel, sites, new, functools.partial(matmul, inverse_cholesky(kernel.covariance(sites)))
            )
        sites, kernel, new = _widened((sites, kernel, new))
        whitened = functools.partial(scipy.linalg.solve_triangular, self.exact_factor(), trans="T", check_finite=False)
        parts = (
            _kriged_exactly(kernel, sites, _some(new, at, at + _CHAIN), whitened)
            for at in range(0, len(new.label), _CHAIN)
        )
        found = [np.concatenate(each).astype(self.kernel.noise.dtype) for each in zip(*parts, strict=True)]
        return found[0], found[1]

    def errors(self, rows: Rows, group: Int[AnyArray, " n"] | None) -> Errors:
        """Chain the points. Those of different groups are left independent, so that each depends on its own alone."""
        first, near = len(self.reduced.rows.label), self._near(rows)
        xp = namespace(rows, near, group, self.scales)
        points, metrics = rows.points[first:], self.scales.search
        waves = np.sqrt(np.arange(2, 2 + points.shape[1]) + 0.1).astype(points.dtype)
        order = xp.argsort(xp.sin(1e3 * xp.sum(points * waves[None], axis=1)) * 1e2 % 1, stable=True).astype(np.int32)
        points = points + _NUDGE * xp.sin(
            1e3 * xp.cumsum(points, axis=1)
        )  # so that ties fall alike, whatever the others
        points, places = points[order], np.arange(len(near), dtype=np.int32)
        if group is not None:  # one more axis keeps the groups apart
            apart = 2 * xp.abs(metrics).sum() * (xp.abs(points - points[:1]).max() + 1)
            points = xp.column_stack([points, xp.asarray(group)[order] * apart]).astype(points.dtype)
            metrics = xp.pad(metrics, [(0, 0), (0, 1), (0, 1)]) + np.diag(np.r_[0 * waves, 1]).astype(waves.dtype)[None]
        index = earlier(points, metrics, places, self.earlier)
        if group is not None:
            index = xp.where(xp.asarray(group)[order[index]] == xp.asarray(group)[order][:, None], index, -1)
        blocks = xp.column_stack([near[order], xp.where(index < 0, -1, first + order[index]), first + order])
        weights = whiten(Empty(), self.kernel, rows, blocks, self.earlier + 1)[1]
        return Errors(order, index, -weights[:, :-1] / weights[:, -1:], 1 / weights[:, -1])


def _widened(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, tree)


def _some(rows: Rows, start: int, stop: int) -> Rows:
    return Rows._make(leaf[start:stop] for leaf in rows)


def _kriged_exactly(kernel: Kernel, sites: Rows, new: Rows, whitened: Callable[[Any], Any]) -> tuple[Any, Any]:
    xp, own = namespace(kernel, sites, new), kernel.variances.sum() + kernel.noise[0] * new.fine
    both = whitened(xp.concatenate([kernel.between(new, sites), sites.columns.T]).T)
    across, columns = both[:, : len(own)], both[:, len(own) :]
    return new.columns - product(across.T, columns), xp.maximum(own - xp.sum(across**2, axis=0), kernel.jitter * own)


def box_coverage(scales: Scales, sites: Float[AnyArray, "sites axes"], coords: Float[AnyArray, "n axes"]) -> Any:
    """Return 1 for a point within the box of the sites in space, and less beyond."""
    xp, axes = namespace(scales, sites, coords), slice(-1 if scales.timed else None)
    sites, points = ((scales.embed(each) * scales.units[None])[:, axes] for each in (sites, coords))
    lower, upper = sites.min(axis=0)[None], sites.max(axis=0)[None]
    beyond = xp.maximum(lower - points, points - upper).max(axis=1)
    return xp.clip(1 - beyond / (2 * _REACH * (upper - lower).max() + 1e-30), 0, 1)


def chained(errors: Errors, shocks: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Return (I − B)⁻¹ times columns, with both in the points' own order. It solves for many points at a time."""
    return by_platform(*(functools.partial(_chained, size) for size in (_CHAIN, _WIDE_CHAIN)), errors, shocks)


def _chained(size: int, errors: Errors, shocks: Float[Array, "n k"]) -> Float[Array, "n k"]:
    n, size = len(shocks), min(size, len(shocks))
    index, weights, columns = (
        pad_rows(x, -n % size).reshape(-1, size, x.shape[1])
        for x in (jnp.maximum(errors.index, 0), jnp.where(errors.index < 0, 0, errors.weights), shocks[errors.order])
    )

    def step(done: Array, chunk: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        start, index, weights, own = chunk
        inside, rows = index >= start, jnp.arange(size)[:, None]
        own += jnp.sum(jnp.where(inside, 0, weights)[:, :, None] * take(done, index), axis=1)
        within = jnp.zeros((size, size), own.dtype).at[rows, jnp.maximum(index - start, 0)].add(weights * inside)
        return jax.lax.dynamic_update_slice_in_dim(done, solve_unit_lower(-within, own), start, 0), None

    starts = size * jnp.arange(len(index), dtype=index.dtype)
    done = jax.lax.scan(step, jnp.zeros_like(jnp.concatenate(columns)), (starts, index, weights, columns))[0]
    return done[jnp.argsort(errors.order)]


def _in_own_order(errors: Errors) -> Array:
    return jnp.asarray(errors.sd)[jnp.argsort(errors.order)]


@program()
def summed_variances(errors: Errors, weight: Float[AnyArray, " n"]) -> Float[Array, " n"]:
    """Return what each point's own ε adds to the variance of the weighted sum of its group."""
    column = jnp.asarray(weight, errors.sd.dtype)[:, None]
    return (jax.vjp(functools.partial(chained, errors), column)[1](column)[0][:, 0] * _in_own_order(errors)) ** 2


@program("draws")
def drawn_errors(errors: Errors, key: Array, draws: int) -> Float[Array, "n draws"]:
    """Draw the errors."""
    sd, count = _in_own_order(errors), min(draws, DRAWS_AT_ONCE)

    def batch(key: Array) -> Array:
        return chained(errors, sd[:, None] * jax.random.normal(key, (len(sd), count), sd.dtype)).T

    return jnp.concatenate(jax.lax.map(batch, jax.random.split(key, -(-draws // count))))[:draws].T
