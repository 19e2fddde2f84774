"""What one measurement does to a Gaussian belief about its latent value: the step of expectation propagation.

The belief comes from all the other rows, and is called the cavity. Its product with the measurement's density is the
tilted distribution. The Gaussian measurement that would give the same mean and variance stands in for the real one.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxfrk.families.abstract import Family
from jaxfrk.families.links import BENT_LINKS
from jaxfrk.families.mixed import Mixed
from jaxfrk.linalg.arrays import AnyArray, namespace
from jaxfrk.linalg.loops import Loop

_NODES, _REACH = 40, 6.0  # of the quadrature, and the standard deviations of the cavity that it covers on each side
_NEWTON_STEPS, _LONGEST_STEP, _BRACKET = 10, 3.0, 40.0  # the last two in standard deviations of the cavity
_WIDE = 1.96**2  # a variance of η, beyond which the mean of e^η comes mostly from above its 95% interval
_ROWS, _CENSORED_ROWS = 128, 8  # at once. The probability of a censored row may be an integral itself.


class Observations(NamedTuple):
    """Measurements, as in `Data`. `error` is the square of its `std`."""

    response: Float[AnyArray, " *n"]
    size: Float[AnyArray, " *n"]
    censored: Int[AnyArray, " *n"] | None = None
    error: Float[AnyArray, " *n"] | None = None


class Matched(NamedTuple):
    """For each row, its stand-in and its density given the cavity.

    Attributes:
        precision: That of the stand-in. It is always positive.
        pull: The precision, times how far the stand-in lies above the mean of the cavity.
        log_score: The log of the density.
        by_family: Its derivatives in the family's parameters.
    """

    precision: Float[AnyArray, " *n"]
    pull: Float[AnyArray, " *n"]
    log_score: Float[AnyArray, " *n"]
    by_family: Float[AnyArray, "*n k"]


def match(family: Family, rows: Observations, mean: Float[AnyArray, " n"], variance: Float[AnyArray, " n"]) -> Matched:
    """Find the stand-in of each row, given the mean and the variance of its cavity."""
    if not isinstance(family, Mixed):
        return _match((family,), (rows, mean, variance), _chunk(rows))[1]
    parts = [match(own, some, mean[numbers], variance[numbers]) for own, numbers, some in _by_variable(family, rows)]
    xp, ends = namespace(parts), np.cumsum([part.by_family.shape[1] for part in parts])
    for k, part in enumerate(parts):
        padding = [(0, 0), (ends[k] - part.by_family.shape[1], ends[-1] - ends[k])]
        parts[k] = part._replace(by_family=xp.pad(part.by_family, padding))
    places = np.argsort(np.argsort(family.rows.array, kind="stable"))
    return jax.tree.map(lambda *each: xp.concatenate(each)[places], *parts)


def prepare_match(family: Family, rows: Observations) -> None:
    """Begin to compile what `match` will need."""
    for own, _, some in _by_variable(family, rows) if isinstance(family, Mixed) else [(family, None, rows)]:
        _match.prepare((own,), (some, some.response, some.response), _chunk(some))


def _by_variable(family: Mixed, rows: Observations) -> Iterator[tuple[Family, np.ndarray, Observations]]:
    """Yield the family of each variable, the numbers of its rows, and those rows."""
    for k, own in enumerate(family.families):
        numbers = np.flatnonzero(family.rows.array == k)
        some = Observations._make(None if column is None else column[numbers] for column in rows)
        yield (
            own,
            numbers,
            some._replace(
                error=some.error if own.takes_errors else None, censored=None if own.counts else some.censored
            ),
        )


def _chunk(rows: Observations) -> int:
    return _ROWS if rows.censored is None else _CENSORED_ROWS


@Loop
def _match(family: Family, items: tuple[Observations, Array, Array]) -> tuple[None, Matched]:
    # Rows that only pad a chunk get values that every family takes, so that no NaN reaches a gradient.
    rows, mean, variance = items
    harmless = Observations(0.5, 1, None if rows.censored is None else 0, None if rows.error is None else 1), 1  # type: ignore[arg-type]
    rows, variance = jax.tree.map(functools.partial(jnp.where, rows.size > 0), (rows, variance), harmless)
    return None, jax.vmap(functools.partial(_match_row, family))(rows, mean, variance)


def _match_row(family: Family, row: Observations, mean: Array, variance: Array) -> Matched:
    sd, (parameters, rebuild) = jnp.sqrt(variance), ravel_pytree(family)
    latent, log_weights = _nodes(*jax.lax.stop_gradient((family, row, mean, sd)))
    standard = (latent - mean) / sd

    def log_score(parameters: Array) -> tuple[Array, tuple[Array, Array]]:
        logs = jax.vmap(functools.partial(_log_density, rebuild(parameters), row))(latent)
        logs = logs + log_weights - standard**2 / 2
        total = jax.nn.logsumexp(logs)
        return total, (total - jnp.log(2 * np.pi * variance) / 2, logs - total)

    by_family, (score, log_shares) = jax.jacfwd(log_score, has_aux=True)(parameters)
    shift = jnp.sum(jnp.exp(log_shares) * standard)
    remaining = jnp.sum(jnp.exp(log_shares) * (standard - shift) ** 2)  # as a share of the cavity's variance
    if family.link.name in ("log", "soft"):
        # A zero cuts the latent value off from above. A wide Gaussian with the same variance would reach far beyond
        # the cut, and its tail would make up the whole mean. So it gets the variance that gives e^η the right mean.
        for_mean = 2 * jax.nn.logsumexp(log_shares + sd * (standard - shift))
        remaining = jnp.minimum(remaining, jnp.maximum(for_mean, _WIDE) / variance)
    # An outlier can widen the belief, which no measurement with a positive precision does. Its shift is still matched.
    gain = jnp.maximum(1 / remaining - 1, max(float(jnp.finfo(sd.dtype).eps) ** 0.5, 1e-6))
    return Matched(gain / variance, shift * (1 + gain) / sd, score, by_family.astype(sd.dtype))


def _log_density(family: Family, row: Observations, latent: Array) -> Array:
    response, size, censored, error = jax.tree.map(jnp.asarray, row)
    return family.with_error(error).log_terms(latent, size, response, censored).astype(latent.dtype)


def _nodes(family: Family, row: Observations, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Return latent values and the logs of their weights. They crowd around the mode, and span the cavity too."""

    def log_tilted(standard: Array) -> Array:
        return _log_density(family, row, mean + sd * standard) - standard**2 / 2

    at_value = (family.to_latent(jnp.divide(row.response + family.counts / 2, row.size)) - mean) / sd
    heights = jax.vmap(log_tilted)(jnp.stack([jnp.zeros_like(mean), at_value.astype(mean.dtype)]))
    mode, curvature = _mode(log_tilted, jnp.where(heights[1] > heights[0], at_value, 0).astype(mean.dtype))
    width = 2 * jax.lax.rsqrt(curvature)
    if family.link.name not in BENT_LINKS:  # a log or a logit makes a cliff about one unit wide, near the mode
        width = jnp.minimum(width, 2 / sd)
    low, high = (jnp.arcsinh(reach / width) for reach in (_REACH + jnp.maximum(side, 0) for side in (mode, -mode)))
    steps = (low + high) * np.linspace(0, 1, _NODES, dtype=mean.dtype) - low
    spacing = sd * width * jnp.cosh(steps) * (low + high) / (_NODES - 1)
    return mean + sd * (mode + width * jnp.sinh(steps)), jnp.log(spacing)


def _mode(function: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Return a function's mode, and its curvature there or at least 1. No step passes the middle of the bracket."""

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, _ = state
        slope, bend = jax.jvp(jax.grad(function), (x,), (-jnp.ones_like(x),))
        curvature, low, high = jnp.fmax(bend, 1), jnp.where(slope > 0, x, low), jnp.where(slope > 0, high, x)
        longest = jnp.minimum((high - low) / 2, _LONGEST_STEP)
        x += jnp.clip(slope / curvature, -longest, longest)
        return jnp.where(jnp.isnan(x), (low + high) / 2, x), low, high, curvature

    found = jax.lax.fori_loop(0, _NEWTON_STEPS, step, (start, start - _BRACKET, start + _BRACKET, jnp.ones_like(start)))
    return found[0], found[3]
