"""A field that drifts and spreads."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.splines import Splines
from jaxfrk.dynamics.abstract import AbstractPropagator
from jaxfrk.linalg.arrays import AnyArray, like, matmul, namespace


class Advection(AbstractPropagator):
    """A propagator under which the field drifts and spreads.

    M is ρ times the solution of ∂η/∂t = −v·∇η + κ∇²η over one period, for each lattice's cosine series.

    Attributes:
        velocity: v, in the finest cells per period.
        log_diffusion: The log of κ, in their squares per period.
    """

    velocity: Float[AnyArray, " d"]
    log_diffusion: Float[AnyArray, ""]
    lattices: tuple[tuple[int, tuple[int, ...]], ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self, basis: Splines, velocity: ArrayLike = 0.0, diffusion: ArrayLike = 0.05, persistence: ArrayLike = 0.6
    ):
        """Take whole lattices, and v in the units of their coordinates."""
        if not isinstance(basis, Splines) or any(grid.kept is not None for grid in basis.grids):
            raise ValueError("Advection needs splines on whole lattices.")
        self._persist(basis.sizes, persistence)
        self.lattices = tuple((grid.stride, grid.shape) for grid in basis.grids)
        self.spacing, xp = tuple(np.asarray(basis.spacing).tolist()), namespace(velocity, diffusion)
        self.velocity = xp.asarray(velocity) / xp.asarray(self.spacing)
        self.log_diffusion = xp.asarray(xp.log(diffusion))

    def matrix(self) -> Float[Array, "r r"]:
        def along(axis: int, count: int, stride: int) -> Array:
            frequency, place = np.pi * np.arange(count) / count, np.arange(count) + 0.5
            analysis = np.cos(np.outer(frequency, place)) * np.where(frequency == 0, 1, 2)[:, None] / count
            frequencies, places, transform = (like(x, self.velocity) for x in (frequency, place, analysis))
            fading = jnp.exp(-jnp.exp(self.log_diffusion) * (frequencies / stride) ** 2)
            return matmul(
                jnp.cos(jnp.outer(places - self.velocity[axis] / stride, frequencies)) * fading[None], transform
            )

        blocks = [[along(axis, count, stride) for axis, count in enumerate(shape)] for stride, shape in self.lattices]
        return self.persistence()[:, None] * block_diag(*(functools.reduce(jnp.kron, block) for block in blocks))

    def describe(self) -> dict[str, Float[Array, ""]]:
        velocity = {
            f"velocity, axis {k}": x for k, x in enumerate(self.velocity * like(self.spacing, self.velocity), 1)
        }
        return super().describe() | velocity | {"diffusion in cells": jnp.exp(self.log_diffusion)}
