"""The curvature H of −log p(Z, η, z) in the coefficients η and the standardised fine-scale terms z = ξ / scale.

Eliminating z turns a site's weight p into p / (1 + scale² p), and footprints join the system as in `links.py`. For
points H is the Hessian. For footprints it leaves out the bending of their latent values, a term of mean zero that
could make it indefinite. A family may likewise put a positive curvature in place of the observed one.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.links import Links
from jaxfrk.engines.lattices.measurements import Measurements
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.linalg.arrays import add_at, take
from jaxfrk.linalg.solver import AbstractFactor


class Latent(NamedTuple):
    """A value, a step or a gradient of (η, z). Several stand in columns."""

    coefficients: Float[Array, "r ..."]
    fine: Float[Array, "sites ..."]


class Curvature(eqx.Module):
    """The part of H that comes from the data.

    Attributes:
        precision: The sum of the weights of each site's points.
        links: With each footprint's slopes, times the root of its weight.
    """

    precision: Float[Array, " sites"]
    scale: Float[Array, " sites"]
    links: Links | None

    def __init__(self, measured: Measurements, entries: Float[Array, " entries"], weights: Float[Array, " n"]):
        points, links, self.scale = measured.points, measured.links, measured.scale
        self.precision = add_at(jnp.zeros_like(self.scale), measured.site[:points], weights[:points])
        if links is not None:
            root = jnp.sqrt(jnp.abs(weights[points:]) + jnp.finfo(weights.dtype).tiny ** 0.25)
            links = links.reweighted(measured.slopes(entries) * take(root, links.row))
        self.links = links

    @property
    def field(self) -> Float[Array, " sites"]:
        """What eliminating z leaves of each site."""
        return 1 / (1 + self.scale**2 * self.precision)

    def eliminated(self) -> Float[Array, ""]:
        """Return what z adds to log|H|."""
        return jnp.sum(jnp.log1p(self.scale**2 * self.precision))

    def system(self, plan: Plan, design: Design, coefficients: Float[Array, " terms"], point_sites: int) -> Array:
        """Return the entries of the matrix to factorise, for the prior's coefficients."""
        weight = (self.precision * self.field)[:point_sites]
        gram = Design(design.basis, design.pattern, design.coords[:point_sites]).gram(weight, weight[:, None])[0]
        if self.links is None:
            return plan.system(gram, gram[:0], coefficients)
        areal = self.links.design(design.basis, design.coords, self.field), -self._noise(self.links)
        return plan.system(gram, jnp.concatenate(areal), coefficients)

    def trace(self, variance: Float[Array, " sites"], across: Float[Array, " nonzeros"], own: Array) -> Array:
        """Return the trace of the data's part of the system times a fixed inverse, given by its contractions."""
        trace = jnp.sum(self.precision * self.field * variance)
        if (links := self.links) is None:
            return trace
        trace += 2 * jnp.sum(links.weight * take(self.field, links.site) * across)
        return trace - links.overlaps.trace(own, self._noise(links))

    def solve(self, factor: AbstractFactor, design: Design, at_sites: Array, b: Latent) -> tuple[Latent, Array]:
        """Apply H⁻¹ to columns (b.coefficients + Φ'at_sites, b.fine). Also return Φ times the solution's η."""
        r, links = design.pattern.size, self.links
        field, scale, precision = self.field[:, None], self.scale[:, None], self.precision[:, None]
        reduced = b.coefficients + design.transpose_times(at_sites - precision * scale * field * b.fine)
        if links is not None:
            reduced = jnp.concatenate([reduced, -links.times(scale * field * b.fine)])
        solved = factor.solve(reduced)
        smooth = design.times(solved[:r])
        drawn = precision * smooth + (0 if links is None else links.transpose_times(solved[r:], len(scale)))
        return Latent(solved[:r], field * (b.fine - scale * drawn)), smooth

    def _noise(self, links: Links) -> Float[Array, " overlaps"]:
        return links.covariance(self.field * self.scale**2, jnp.ones(links.overlaps.size, self.scale.dtype))
