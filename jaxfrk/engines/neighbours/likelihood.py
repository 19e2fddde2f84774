"""From data to the sums of Woodbury's identity, with D⁻¹ = B'F⁻¹B, and from those to the posterior."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.engines.lattices.sums import Summed
from jaxfrk.engines.neighbours.blocks import Rows
from jaxfrk.engines.neighbours.scales import Scales
from jaxfrk.geometry.search import earlier, spread_order
from jaxfrk.linalg.arrays import AnyArray, add_at, is_traced, is_tracing, matmul, namespace, nonsingular, product
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import Constant
from jaxfrk.models.data import Data, padded_columns, trend_columns
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.abstract import AbstractPrior, dense_precision


class Ordered(Data):
    """Data that knows its neighbours, so that no transformation has to search for them.

    Attributes:
        neighbours: Each site's block, by place in `spread_order`.
    """

    neighbours: Constant = eqx.field(static=True, kw_only=True)

    def padded(self, rows: int) -> Any:
        return Data(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Data)}).padded(rows)


class Reduced(NamedTuple):
    """One row for each site, in `spread_order`: the weighted mean of its measurements, as in `Sites`.

    Attributes:
        used: The number of sites, which come before any that only pad.
        scatter: With `log_det`, what the measurements add to V'D⁻¹V and log|D| about their means, if σ²_ε is 1.
        repeats: The number of measurements, less that of the sites.
    """

    rows: Rows
    used: Any
    scatter: Float[AnyArray, "p+1 p+1"]
    log_det: Any
    repeats: Any

    @classmethod
    def of(cls, scales: Scales, beta: Float[AnyArray, " p"], data: Data) -> Self:
        """Reduce Gaussian measurements at points. It needs no device unless something is traced."""
        if not (data.footprints is None and data.source is None and data.size is None) or isinstance(data, Summed):
            raise ValueError("Neighbours take one set of Gaussian measurements at points, which have not been summed.")
        if not is_traced(scales, beta, data):
            scales, beta, data = jax.device_get((scales, beta, data))
        xp, n, sites = namespace(scales, beta, data), len(data.response), len(data.coords)
        columns = trend_columns(data, beta)
        mask, ones = np.ones(n, bool) if data.mask is None else data.mask, np.ones(sites, columns.dtype)
        weight = xp.asarray(mask / (1 if data.std is None else data.std**2), columns.dtype)
        site = np.arange(n) if data.site is None else data.site
        precision = _by_site(site, weight[:, None], sites)[:, 0]
        precision, used = xp.where(precision > 0, precision, 1), precision > 0
        means = _by_site(site, weight[:, None] * columns, sites) / precision[:, None]
        deviations = (columns - means[site])[: 0 if data.site is None else n]
        scatter = (deviations[:, :, None] * (weight[: len(deviations), None] * deviations)[:, None]).sum(axis=0)
        log_det = xp.log(precision).sum() - xp.log(xp.where(mask, weight, 1)).sum()
        fine, label = (
            ones if data.fine_scale_weight is None else data.fine_scale_weight,
            np.arange(sites, dtype=np.int32),
        )
        rows = Rows(data.coords, scales.embed(data.coords), means, fine, 1 / precision, xp.where(used, label, -1))
        order, count = spread_order(data.coords[:, : scales.axes], used), used.sum(dtype=np.int32)
        rows = Rows._make(xp.take(leaf, order, axis=0) for leaf in rows)
        return cls(rows, count, scatter, log_det, (mask.sum() - count).astype(columns.dtype))

    def blocks(self, scales: Scales, count: int, places: Any = None) -> Int[AnyArray, "n count+1"]:
        """Return the blocks of the sites at these places in the order, or of all."""
        places = np.arange(len(self.rows.label), dtype=np.int32) if places is None else places
        found = earlier(self.rows.points, scales.search, places, count)
        return namespace(found).column_stack([found, places])


class Totals(NamedTuple):
    """V'D⁻¹V for V = [S, X, Z − Xβ], log|D|, and the number of measurements behind them."""

    square: Float[AnyArray, "c c"]
    log_det: Any
    count: Any

    @classmethod
    def of(cls, whitened: Float[AnyArray, "n c"], last: Float[AnyArray, " n"], weight: Float[AnyArray, " n"]) -> Self:
        """Add up the results of `whiten`."""
        xp = namespace(whitened, last, weight)
        square = product(whitened.T * weight[None], whitened)
        return cls(square, -2 * xp.sum(weight * xp.log(last)), weight.sum())

    def with_repeats(self, reduced: Reduced, error: Any, share: Any = 1) -> Self:
        """Add a share of the scatter within sites, for this σ²_ε."""
        xp, r = namespace(self, reduced[1:], error), len(self.square) - len(reduced.scatter)
        square = self.square + xp.pad(share * reduced.scatter / error, [(r, 0), (r, 0)])
        log_det = self.log_det + share * (reduced.log_det + reduced.repeats * xp.log(error))
        return type(self)(square, log_det, self.count + share * reduced.repeats)


class Solved(NamedTuple):
    """The posterior, with a dense `covariance`; the log-likelihood at its best β; and that at the model's own."""

    posterior: Posterior
    best: Float[Array, ""]
    own: Float[Array, ""]


def solved(prior: AbstractPrior, beta: Float[AnyArray, " p"], totals: Totals) -> Solved:
    """Integrate η out, and fit β by generalised least squares."""
    if is_tracing(prior, beta, totals):
        return _solved(prior, beta, totals)
    (r, p), (beta, totals) = (prior.size, len(beta)), jax.device_get((beta, totals))
    square = np.insert(totals.square, places := [r + p] * (padded_columns(p) - p), 0, axis=0)
    totals = totals._replace(square=np.insert(square, places, 0, axis=1))
    found = jax.device_get(_solved(prior, np.pad(beta, (0, len(places))), totals))
    return found._replace(posterior=found.posterior.with_columns(p))


@program(light=True)
def _solved(prior: AbstractPrior, beta: Float[Array, " p"], totals: Totals) -> Solved:
    r, square, log_det = prior.size, jnp.asarray(totals.square), totals.log_det
    root = square[:0, :0]
    if r:
        root = inverse_cholesky(square[:r, :r] + (precision := dense_precision(prior)))
        log_det += 2 * jnp.sum(jnp.log(jnp.diagonal(inverse_cholesky(precision)) / jnp.diagonal(root)))
    whitened = matmul(root, square[:r, r:])
    square, slopes = square[r:, r:] - matmul(whitened.T, whitened), matmul(root.T, whitened)
    trend = inverse_cholesky(nonsingular(square[:-1, :-1]))
    explained = matmul(trend, square[:-1, -1])
    shift, gain = matmul(explained, trend), slopes[:, :-1]
    mean = slopes[:, -1] - matmul(gain, shift)
    own = -(totals.count * math.log(2 * math.pi) + log_det + square[-1, -1]) / 2
    posterior = Posterior(beta + shift, matmul(trend.T, trend), mean, gain, matmul(root.T, root), None)
    return Solved(posterior, own + jnp.sum(explained**2) / 2, own)


def _by_site(site: Any, values: Any, sites: int) -> Any:
    if namespace(site, values) is np:
        return np.column_stack([np.bincount(site, column, sites) for column in values.T]).astype(values.dtype)
    return add_at(jnp.zeros((sites, values.shape[1]), values.dtype), site, jnp.asarray(values))
