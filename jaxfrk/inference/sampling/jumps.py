"""The reversible-jump moves of one region. Its arrays have fixed sizes, so that all regions move at once.

A move changes the knots or their width, and draws all their coefficients afresh from a Gaussian approximation. The
acceptance ratio is then that of the approximation's marginal likelihoods, times a correction for what it leaves out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.engines.lattices.ensemble import bump_values
from jaxfrk.linalg.arrays import einsum, matmul
from jaxfrk.linalg.decompositions import inverse_cholesky

_BIRTH, _DEATH, _MOVE, _WIDTH = range(4)
_CHANCES = 0.3, 0.3, 0.25, 0.15  # the first two must be equal
_WIDTH_STEP = 0.4


class Region(NamedTuple):
    """What stays fixed while a region moves. Rows that only pad it have zero `weight` and `shift`.

    Attributes:
        bounds: Those of the uniform prior on ε.
        weight: With `shift`, the approximation Σ (shift t − weight t² / 2) of the log-likelihood.
        offset: The rest of the linear predictor t.
        variance: That of the coefficients.
    """

    points: Float[Array, "n d"]
    candidates: Float[Array, "slots d"]
    available: Int[Array, ""]
    bounds: Float[Array, " 2"]
    weight: Float[Array, " n"]
    shift: Float[Array, " n"]
    offset: Float[Array, " n"]
    variance: Float[Array, ""]


class Knots(NamedTuple):
    """The first `number` slots hold knots, and the others have zero `weights`."""

    places: Int[Array, " most"]
    number: Int[Array, ""]
    sharpness: Float[Array, ""]
    weights: Float[Array, " most"]


class Gaussian(NamedTuple):
    """The approximate posterior of the coefficients of some functions, and the log of its marginal likelihood."""

    mean: Float[Array, " m"]
    root: Float[Array, "m m"]
    evidence: Float[Array, ""]

    @classmethod
    def of(cls, precision: Float[Array, "m m"], shift: Float[Array, " m"]) -> "Gaussian":
        """Take its natural parameters. The evidence leaves out the prior's constant."""
        root = inverse_cholesky(precision)
        whitened = matmul(root, shift)
        return cls(matmul(whitened, root), root, jnp.sum(whitened**2 / 2 + jnp.log(jnp.diagonal(root))))

    def deviation(self, key: Array) -> Float[Array, " m"]:
        """Draw, less the mean."""
        return matmul(jax.random.normal(key, self.mean.shape, self.mean.dtype), self.root)


def slice_step(
    key: Array, x: Array, near: Gaussian, design: Float[Array, "m n"], excess: Callable[..., Array]
) -> Array:
    """Take one elliptical slice step (Murray et al., 2010), for the density `near` times exp(excess(x design))."""
    for_level, for_other, for_angles = jax.random.split(key, 3)
    ellipse = jnp.stack([near.mean, x - near.mean, near.deviation(for_other)])
    values = matmul(ellipse, design)
    level = excess(values[0] + values[1]) - jax.random.exponential(for_level, dtype=x.dtype)
    shares = jax.random.uniform(for_angles, (40,), x.dtype)

    def at(ellipse: Array, angle: Array) -> Array:
        return ellipse[0] + jnp.cos(angle) * ellipse[1] + jnp.sin(angle) * ellipse[2]

    def shrink(state: tuple[Array, ...]) -> tuple[Array, ...]:
        angle, low, high, tries = state
        low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
        return jnp.where(tries < len(shares), low + shares[tries] * (high - low), 0), low, high, tries + 1

    angle = 2 * jnp.pi * shares[0]
    start: tuple[Array, ...] = angle, angle - 2 * jnp.pi, angle, jnp.ones((), jnp.int32)
    state = jax.lax.while_loop(lambda state: ~(excess(at(values, state[0])) > level) & (state[0] != 0), shrink, start)
    return at(ellipse, state[0])


def explore(
    key: Array, knots: Knots, region: Region, log_likelihood: Callable[[Array], Array], rate: Array, moves: int
) -> tuple[Knots, Float[Array, " n"]]:
    """Try some moves, under a Poisson prior on the count. Return the knots, and their field at the region's rows."""
    slots = jnp.arange(len(knots.places))

    def excess(field: Array) -> Array:
        t = region.offset + field
        return log_likelihood(t) - jnp.sum((region.shift - region.weight * t / 2) * t)

    def approximate(knots: Knots) -> tuple[Array, Gaussian]:
        design = bump_values(region.points, region.candidates[knots.places], knots.sharpness)
        design = jnp.where((slots < knots.number)[:, None], design, 0)
        gram = einsum("an,bn->ab", design * region.weight[None], design)
        precision = gram + jnp.eye(len(slots), dtype=gram.dtype) / region.variance
        return design, Gaussian.of(precision, matmul(design, region.shift - region.weight * region.offset))

    def scored(knots: Knots, design: Array, near: Gaussian, weights: Array) -> tuple[Knots, Array, Array]:
        field = matmul(weights, design)
        return knots._replace(weights=jnp.where(slots < knots.number, weights, 0)), field, near.evidence + excess(field)

    def jump(state: tuple[Knots, Array, Array], key: Array) -> tuple[tuple[Knots, Array, Array], None]:
        for_change, for_weights, for_choice = jax.random.split(key, 3)
        proposed, log_ratio = _propose(for_change, state[0], region, rate)
        design, near = approximate(proposed)
        trial = scored(proposed, design, near, near.mean + near.deviation(for_weights))
        accept = trial[2] - state[2] + log_ratio > -jax.random.exponential(for_choice, dtype=log_ratio.dtype)
        return jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, state), None

    (design, near), keys = approximate(knots), jax.random.split(key, moves + 1)
    # The empty slots are independent of the rest, so any values in them serve.
    start = scored(knots, design, near, slice_step(keys[0], knots.weights, near, design, excess))
    return jax.lax.scan(jump, start, keys[1:])[0][:2]


def _propose(key: Array, knots: Knots, region: Region, rate: Array) -> tuple[Knots, Array]:
    """Return other knots, and the log of the ratio of priors and proposals, which is −∞ for an impossible move."""
    index, count, sharpness, weights = knots
    u, available, slots = jax.random.uniform(key, (4,), weights.dtype), region.available, jnp.arange(len(index))
    kind = jnp.sum(u[0] > jnp.cumsum(jnp.asarray(_CHANCES[:-1], u.dtype)))
    candidate, chosen = (u[1] * available).astype(index.dtype), (u[2] * count).astype(index.dtype)
    vacant = ~jnp.any((index == candidate) & (slots < count))
    wider = sharpness * jnp.exp(_WIDTH_STEP * jnp.sqrt(3) * (2 * u[3] - 1))

    def by_kind(*values: Array | bool | int) -> Array:
        return jnp.select([kind == each for each in (_BIRTH, _DEATH, _MOVE, _WIDTH)], list(map(jnp.asarray, values)))

    def birth(count: Array) -> Array:
        return jnp.log(rate * available / ((available - count) * (count + 1)))

    within = (region.bounds[0] < wider) & (wider < region.bounds[1])
    possible = by_kind(vacant & (count < len(index)), count > 0, vacant & (count > 0), within)
    log_ratio = by_kind(birth(count), -birth(count - 1), 0, jnp.log(wider / sharpness))
    slot, value = by_kind(count, chosen, chosen, -1), by_kind(candidate, index[count - 1], candidate, 0)
    proposed = Knots(
        jnp.where(slots == slot, value, index).astype(index.dtype),
        count + by_kind(1, -1, 0, 0).astype(count.dtype),
        jnp.where(kind == _WIDTH, wider, sharpness),
        weights,
    )
    return proposed, jnp.where(possible, log_ratio, -jnp.inf)
