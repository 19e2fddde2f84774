"""One pass of the adaptive sampler over all its unknowns: the regions, the global functions, and the variances."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxfrk.families.abstract import Family
from jaxfrk.inference.sampling.jumps import Gaussian, Knots, Region, explore, slice_step
from jaxfrk.linalg.arrays import AnyArray, einsum, matmul

_MOVES = 4  # of each region, in a sweep
_FINE_STEP = 8.0
_FINE_RATE = 2.0  # of the exponential prior on the standard deviation of ξ, on the link scale


class State(NamedTuple):
    """The unknowns.

    Attributes:
        coefficients: β less its prior mean, and then γ.
        variances: Of γ in each resolution, and then of δ in each region.
        fine: ξ at each site divided by its standard deviation, and the log of that; or None.
    """

    knots: Knots
    coefficients: Float[Array, " p+r"]
    variances: Float[Array, " resolutions+regions"]
    family: Family
    fine: tuple[Float[Array, " sites"], Float[Array, ""]] | None


class Quadratic(NamedTuple):
    """Σ (shift t − weight t² / 2), which is near the log-likelihood of the linear predictor t. It only guides."""

    weight: Float[Array, " n"]
    shift: Float[Array, " n"]


class Target(eqx.Module):
    """The posterior.

    Attributes:
        design: The trend's columns and the global functions, at the rows.
        rows: Those of each region, padded where `used` is false.
        place: Where each row is in the flattened `rows`.
        scales: Those of the inverse-gamma priors, of shape 1, on the variances.
        family: Centres the prior on its own parameters.
        power: Multiplies the log-likelihood. Zero leaves the prior.
    """

    points: Float[AnyArray, "n d"]
    response: Float[AnyArray, " n"]
    size: Float[AnyArray, " n"]
    offset: Float[AnyArray, " n"]
    design: Float[AnyArray, "p+r n"]
    beta_precision: Float[AnyArray, "p p"]
    rows: Int[AnyArray, "regions longest"]
    used: Bool[AnyArray, "regions longest"]
    place: Int[AnyArray, " n"]
    site: Int[AnyArray, " n"]
    candidates: Float[AnyArray, "regions slots d"]
    available: Int[AnyArray, " regions"]
    bounds: Float[AnyArray, "regions 2"]
    scales: Float[AnyArray, " resolutions+regions"]
    family: Family
    rate: Float[AnyArray, ""]
    power: Float[AnyArray, ""]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def log_densities(self, family: Family, t: Array, rows: AnyArray | slice = slice(None)) -> Array:
        """Return the log-likelihood of each of some rows."""
        return self.power * family.given(t, jnp.asarray(self.size[rows])).log_prob(self.response[rows])

    def quadratic(self, family: Family, t: Float[Array, " n"]) -> Quadratic:
        """Expand the log-likelihood around t."""
        slope = jax.grad(lambda t: jnp.sum(self.log_densities(family, t)))
        score, weight = jax.jvp(slope, (t,), (-jnp.ones_like(t),))
        return Quadratic(jnp.abs(weight), jnp.abs(weight) * t + score)

    def gram(self, near: Quadratic) -> Float[Array, "p+r p+r"]:
        """Return the precision of the coefficients, without the prior of γ."""
        p = len(self.beta_precision)
        return einsum("an,bn->ab", self.design * near.weight[None], self.design).at[:p, :p].add(self.beta_precision)

    def sweep(self, key: Array, state: State, near: Quadratic, gram: Array) -> tuple[State, Float[Array, " n"]]:
        """Return the next state, and its linear predictor."""
        for_regions, for_coefficients, for_variances, for_family, for_fine = jax.random.split(key, 5)
        offset = self.offset + self._at_rows(state.fine)
        knots, local = self._regions(for_regions, state, near, offset)
        rest, p = offset + local, len(self.beta_precision)

        def excess(field: Array) -> Array:
            t = rest + field
            return jnp.sum(self.log_densities(state.family, t) - (near.shift - near.weight * t / 2) * t)

        levels = np.repeat(np.eye(len(self.sizes), dtype=gram.dtype), self.sizes, axis=0)
        precision = gram + jnp.diag(jnp.pad(matmul(levels, 1 / state.variances[: len(self.sizes)]), (p, 0)))
        posterior = Gaussian.of(precision, matmul(self.design, near.shift - near.weight * rest))
        coefficients = slice_step(for_coefficients, state.coefficients, posterior, jnp.asarray(self.design), excess)
        t = rest + matmul(coefficients, self.design)

        squares = jnp.append(matmul(coefficients[p:] ** 2, levels), jnp.sum(knots.weights**2, axis=1))
        shapes = 1 + jnp.append(np.array(self.sizes), knots.number).astype(t.dtype) / 2
        variances = (self.scales + squares / 2) / jax.random.gamma(for_variances, shapes, dtype=t.dtype)
        t -= self._at_rows(state.fine)
        fine = state.fine and self._fine(for_fine, state, near, t)
        t += self._at_rows(fine)
        return State(knots, coefficients, variances, self._family(for_family, state.family, t), fine), t

    def _at_rows(self, fine: Any) -> Array:
        return jnp.zeros_like(self.offset) if fine is None else jnp.exp(fine[1]) * fine[0][self.site]

    def _fine(self, key: Array, state: State, near: Quadratic, rest: Array) -> Any:
        """Propose ξ and its scale together, ξ from the Gaussian approximation. Then let each site try by itself."""
        assert state.fine is not None
        keys, (scores, log_scale) = jax.random.split(key, 4), state.fine

        def total(values: Array) -> Array:
            return jnp.zeros_like(scores).at[self.site].add(values)

        weight, shift = total(near.weight), total(near.shift - near.weight * rest)

        def at(log_scale: Array, normal: Array) -> tuple[Array, Array]:
            """Return the scores that a standard normal vector stands for, and each one's log-density in it."""
            variance = 1 / (1 + jnp.exp(2 * log_scale) * weight)
            scores = variance * jnp.exp(log_scale) * shift + jnp.sqrt(variance) * normal
            fit = total(self.log_densities(state.family, rest + self._at_rows((scores, log_scale))))
            return scores, fit + (jnp.log(variance) - scores**2) / 2

        precision = 1 + jnp.exp(2 * log_scale) * weight
        normal = (scores - jnp.exp(log_scale) * shift / precision) * jnp.sqrt(precision)
        trial = log_scale + _FINE_STEP * jax.random.normal(keys[0], dtype=rest.dtype) * len(scores) ** -0.5
        prior = trial - log_scale - _FINE_RATE * (jnp.exp(trial) - jnp.exp(log_scale))
        gain = jnp.sum(at(trial, normal)[1] - at(log_scale, normal)[1]) + prior
        log_scale = jnp.where(gain > -jax.random.exponential(keys[1], dtype=rest.dtype), trial, log_scale)
        fresh = jax.random.normal(keys[2], scores.shape, rest.dtype)
        (old, before), (new, after) = at(log_scale, normal), at(log_scale, fresh)
        gain = after - before + (fresh**2 - normal**2) / 2
        return jnp.where(gain > -jax.random.exponential(keys[3], gain.shape, rest.dtype), new, old), log_scale

    def _regions(self, key: Array, state: State, near: Quadratic, offset: AnyArray) -> tuple[Knots, Float[Array, " n"]]:
        weight, shift = (jnp.where(self.used, x[self.rows], 0) for x in near)
        offset = (offset + matmul(state.coefficients, self.design))[self.rows]
        fixed = (jnp.asarray(x) for x in (self.points[self.rows], self.candidates, self.available, self.bounds))
        regions = Region._make((*fixed, weight, shift, offset, state.variances[len(self.sizes) :]))

        def one(key: Array, knots: Knots, region: Region, rows: AnyArray, used: AnyArray) -> tuple[Knots, Array]:
            def log_likelihood(t: Array) -> Array:
                return jnp.sum(jnp.where(used, self.log_densities(state.family, t, rows), 0))

            return explore(key, knots, region, log_likelihood, jnp.asarray(self.rate), _MOVES)

        knots, fields = jax.vmap(one)(jax.random.split(key, len(self.rows)), state.knots, regions, self.rows, self.used)
        return knots, fields.ravel()[self.place]

    def _family(self, key: Array, family: Family, t: Array) -> Family:
        """Take a random-walk step in its parameters, at a random scale."""
        (x, rebuild), centre = ravel_pytree(family), ravel_pytree(self.family)[0]
        if not x.size:
            return family

        def log_density(x: Array) -> Array:
            scores = (x - centre) / ravel_pytree(self.family.spread())[0]
            return jnp.sum(self.log_densities(rebuild(x), t)) - jnp.sum(scores**2) / 2

        for_step, for_choice = jax.random.split(key)
        normal = jax.random.normal(for_step, (len(x) + 1,), x.dtype)
        trial = x + 4 / len(t) ** 0.5 * jnp.exp(normal[0] / 2) * normal[1:]
        accept = log_density(trial) - log_density(x) > -jax.random.exponential(for_choice, dtype=x.dtype)
        return rebuild(jnp.where(accept, trial, x))
