"""The sums over rows through which the data enter a Gaussian model."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.linalg.products import matmul
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.design import Design
from jaxfrk.models.links import Links
from jaxfrk.models.plan import Plan
from jaxfrk.models.sites import Sites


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
