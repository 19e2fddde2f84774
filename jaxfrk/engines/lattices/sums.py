"""The sums over rows through which the data enter a Gaussian model, and which can stand for data beyond memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.links import Links
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.geometry.sites import nearby_order
from jaxfrk.linalg.arrays import AnyArray, matmul
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data, trend_columns
from jaxfrk.models.noise import Noise

_BLOCKS = 2**11, 2**17  # rows; two sizes, so that two programs serve chunks of any length


class Sums(eqx.Module):
    """S'D⁻¹S, S'D⁻¹V, V'D⁻¹V and log|D| over the points, for the columns V = [X, Z − Xβ].

    With footprints, `links` holds their entries of the system, and `cross` ends with their rows.
    """

    gram: Float[Array, " entries"]
    links: Float[Array, " links"]
    cross: Float[Array, "r+m p+1"]
    square: Float[Array, "p+1 p+1"]
    log_det: Float[Array, ""]
    rows: Float[Array, ""]

    def rescaled(self, factor: Float[Array, ""] | float) -> "Sums":
        """Return the sums for D multiplied by a factor, if there are no footprints."""
        log_det = self.log_det + self.rows * jnp.log(factor)
        return Sums(self.gram / factor, self.links, self.cross / factor, self.square / factor, log_det, self.rows)

    def shifted(self, change: Float[Array, " p"]) -> "Sums":
        """Return the sums after a change of β."""
        mixing = jnp.eye(len(change) + 1, dtype=self.cross.dtype).at[:-1, -1].set(-change)
        return replaced(self, cross=matmul(self.cross, mixing), square=matmul(mixing.T, matmul(self.square, mixing)))

    def system(self, plan: Plan, coefficients: Float[Array, " terms"]) -> Float[Array, " all_entries"]:
        """Return the entries of the matrix to factorise, for the prior's coefficients."""
        return plan.system(self.gram, self.links, coefficients)

    def log_density(self, log_det_ratio: Float[Array, ""], quadratic: Float[Array, ""]) -> Float[Array, ""]:
        """Return the log-likelihood, given log|P| − log|Q| and e'Σ_Z⁻¹e."""
        return -(self.rows * jnp.log(2 * jnp.pi) + self.log_det + log_det_ratio + quadratic) / 2


def accumulate(basis: AbstractBasis, plan: Plan, data: Data, sites: Sites, columns: Float[Array, "n k"]) -> Sums:
    """Form the sums in one pass over the sites."""
    means, used = sites.means(columns), data.point_sites
    gram, cross = point_design(basis, plan, data).gram(sites.weight[:used], means[:used])
    links = jnp.zeros(0, gram.dtype)
    if plan.links is not None:
        links = jnp.concatenate([plan.links.design(basis, data.coords, sites.field), -areal_noise(plan.links, sites)])
        cross = jnp.concatenate([cross, areal_columns(plan.links, sites, columns, means)])
    return Sums(gram, links, cross, sites.square(columns, means), sites.log_det(), jnp.asarray(data.count, gram.dtype))


def project(
    basis: AbstractBasis, plan: Plan, data: Data, sites: Sites, columns: Float[Array, "n k"]
) -> tuple[Float[Array, "r+m k"], Float[Array, "k k"]]:
    """Return `cross` and `square` alone, for any columns."""
    means = sites.means(columns)
    cross = point_design(basis, plan, data).transpose_times((means * sites.weight[:, None])[: data.point_sites])
    if plan.links is not None:
        cross = jnp.concatenate([cross, areal_columns(plan.links, sites, columns, means)])
    return cross, sites.square(columns, means)


def point_design(basis: AbstractBasis, plan: Plan, data: Data) -> Design:
    """Return the basis at the sites that have points."""
    return Design(basis, plan.pattern, data.coords[: data.point_sites])


def areal_noise(links: Links, sites: Sites) -> Float[Array, " overlaps"]:
    """Return the entries of D for the footprints, given the points."""
    return links.covariance(sites.field * sites.fine_scale, sites.error[sites.points :])


def areal_columns(
    links: Links, sites: Sites, columns: Float[Array, "n k"], means: Float[Array, "sites k"]
) -> Float[Array, "m k"]:
    """Return the footprints' rows of some columns, less what the points explain through ξ."""
    return columns[sites.points :] - links.times(sites.share[:, None] * means)


class Summed(Data):
    """Stands for many rows under one basis. Any rows that it holds itself are a sample, which only describes them.

    Attributes:
        sums: Those at `beta`, with `std` as the whole error.
        scaled: Whether the variances of the noise add up to a factor on std². Otherwise the sums already hold them.
    """

    sums: Sums = eqx.field(kw_only=True)
    beta: Float[AnyArray, " p"] = eqx.field(kw_only=True)
    scaled: bool = eqx.field(kw_only=True, static=True)

    @property
    def count(self) -> Any:
        return self.sums.rows

    def unit(self, model: AbstractModel) -> Sums:
        """Return the sums at the model's β."""
        if model.family is not None or self.sums.cross.shape != (model.basis.size, len(model.beta) + 1):
            raise ValueError("The data was summed for another model. Call `sum_chunks` with this one.")
        return self.sums.shifted(model.beta - self.beta)

    def at(self, model: AbstractModel) -> Sums:
        """Return the sums at the model's β and noise."""
        return self.unit(model).rescaled(model.noise.error + model.noise.fine_scale if self.scaled else 1.0)


def sum_chunks(model: AbstractModel, chunks: Iterable[Data]) -> Summed:
    """Reduce chunks of Gaussian point data, one at a time, to what can replace them all under this model's basis.

    The noise must be `Noise(error=...)` or `Noise()`: with a fine-scale variance, the sums would change in a fit.
    """
    if model.family is not None or model.noise.log_fine_scale is not None or np.ndim(model.noise.error):
        raise ValueError("Only Gaussian data with one error variance and no fine-scale variance can be summed.")
    plan, total, pending, first = jax.device_put(model.plan()), None, None, None
    for chunk in chunks:
        if chunk.footprints is not None or chunk.source is not None:
            raise ValueError("Chunks with footprints or several sources cannot be summed.")
        first = first or chunk.head(0, 0)
        found = [_sums(plan, model, block) for block in _blocks(chunk)]  # these run while the next chunk is made
        total, pending = _added(total, pending), found
    if first is None or (total := _added(total, pending)) is None:
        raise ValueError("There are no rows to sum.")
    total = jax.tree.map(lambda leaf: np.asarray(leaf, jax.dtypes.result_type(first.coords, first.response)), total)
    scaled = model.noise.log_error is not None
    return Summed(first.coords, first.response, first.covariates, sums=total, beta=model.beta, scaled=scaled)


def _added(total: Sums | None, parts: list[Sums] | None) -> Sums | None:
    """Add on the host, in float64 whatever the precision of the parts."""
    for part in parts or ():
        part = jax.tree.map(lambda leaf: np.asarray(leaf, float), part)
        total = part if total is None else jax.tree.map(np.add, total, part)
    return total


def _blocks(chunk: Data) -> Iterator[Data]:
    chunk = jax.device_get(chunk)
    coords = chunk.places
    chunk = replaced(chunk, coords=coords, site=None, fine_scale_weight=None)
    size = _BLOCKS[len(coords) > 8 * _BLOCKS[0]]
    for rows in np.split(nearby_order(np.asarray(coords)), range(size, len(coords), size)) if len(coords) else ():
        yield jax.tree.map(lambda leaf, rows=rows: leaf.take(rows, axis=0), chunk).padded(size)


@program()
def _sums(plan: Plan, model: AbstractModel, data: Data) -> Sums:
    return accumulate(model.basis, plan, data, Sites(Noise(), data), trend_columns(data, model.beta))
