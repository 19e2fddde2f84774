"""The finite-element Matérn field of Lindgren, Rue and Lindström (2011)."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.geometry.mesh import Mesh
from jaxfrk.linalg.arrays import namespace
from jaxfrk.priors.abstract import AbstractPrior, Terms


class Matern(AbstractPrior):
    """The Matérn prior on a mesh, as in the SPDE approach.

    Its precision is Q = τ (mAM⁻¹A + (1 − m)A) with A = κ²M + G, for the mass M and stiffness G of a mesh of unit
    spacing.

    Attributes:
        log_variance: The log of the field's variance, as Weyl's law for the eigenvalues of M⁻¹G gives it.
        log_range: The log of 1/κ, in the manifold's units.
        logit_smoothness: The logit of m, as in `Lattice`, or None for the Matérn field itself, m = 1.
        range_spread: How loosely a fit holds `log_range` to its starting value.
    """

    log_variance: Float[Array, ""]
    log_range: Float[Array, ""]
    logit_smoothness: Float[Array, ""] | None
    mesh: Mesh = eqx.field(static=True)
    range_spread: float = eqx.field(static=True)

    def __init__(
        self,
        mesh: Mesh,
        variance: ArrayLike = 1.0,
        range: ArrayLike | None = None,
        smoothness: ArrayLike | None = None,
        range_spread: float = 1.0,
    ):
        """Take the variance, 1/κ (by default three spacings of the mesh), and m if it is to be a parameter."""
        xp, self.mesh, self.range_spread = namespace(variance, range, smoothness), mesh, float(range_spread)
        self.log_variance = xp.asarray(xp.log(variance))
        self.log_range = xp.asarray(xp.log(3 * mesh.spacing if range is None else range))
        self.logit_smoothness = None if smoothness is None else xp.asarray(-xp.log(1 / xp.asarray(smoothness) - 1))

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.mesh.vertices),)

    def terms(self) -> Terms:
        d, spacing = self.mesh.vertices.shape[1], self.mesh.spacing
        mass, stiffness = self.mesh.mass / spacing**d, self.mesh.stiffness() / spacing ** (d - 2)
        squared = stiffness @ scipy.sparse.diags_array(1 / mass) @ stiffness
        return Terms.of([squared, stiffness, scipy.sparse.diags_array(mass)])

    def coefficients(self) -> Float[Array, " 3"]:
        kappa2, d = jnp.exp(-2 * self.log_range) * self.mesh.spacing**2, self.mesh.vertices.shape[1]
        m = jnp.ones_like(kappa2) if self.logit_smoothness is None else jax.nn.sigmoid(self.logit_smoothness)
        share = jnp.arange(self.size, dtype=kappa2.dtype) / self.size
        shifted = kappa2 + 4 * math.pi * (math.gamma(d / 2 + 1) * share) ** (2 / d)
        tau = jnp.mean(1 / (shifted * (m * shifted + 1 - m))) * jnp.exp(-self.log_variance)
        return tau * jnp.stack([m, 2 * m * kappa2 + 1 - m, kappa2 * (m * kappa2 + 1 - m)])

    def variance(self) -> Float[Array, " 1"]:
        return jnp.exp(self.log_variance)[None]

    def spread(self) -> Self:
        spreads = (2.5, self.range_spread, 2.0)[: len(jax.tree.leaves(self))]
        return jax.tree.unflatten(jax.tree.structure(self), map(np.array, spreads))

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        mixed = {} if self.logit_smoothness is None else {"smoothness": jax.nn.sigmoid(self.logit_smoothness)}
        return [{"variance": jnp.exp(self.log_variance), "range": jnp.exp(self.log_range)} | mixed]
