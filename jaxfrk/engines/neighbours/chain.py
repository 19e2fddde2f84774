"""How the errors of kriging at new points go together, for sums over regions and for joint draws.

The new points are put in a random order, and the error of each is regressed on those of its nearest earlier ones,
beside the sites around it: e = Be + √f ε.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.engines.neighbours.covariance import Covariance, Rows
from jaxfrk.geometry.search import FEWEST_POINTS, Tree, in_turn
from jaxfrk.linalg.arrays import AnyArray, ladder, namespace, take
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import last_inverse_rows, solve_unit_lower
from jaxfrk.linalg.loops import Loop, chunk_of
from jaxfrk.linalg.platforms import by_platform
from jaxfrk.linalg.sharding import pad_rows

_CHAIN, _WIDE_CHAIN = 128, 2048  # new points that one solve takes, on a CPU and elsewhere


class Errors(NamedTuple):
    """The errors at the new points in their `order`, given β and η: B, by its `index` and `weights`, and √f."""

    order: Int[AnyArray, " n"]
    index: Int[AnyArray, "n m"]  # type: ignore[assignment]
    weights: Float[AnyArray, "n m"]
    sd: Float[AnyArray, " n"]


def chain_errors(
    covariance: Covariance,
    sites: Rows,
    near: Int[AnyArray, "n m"],
    new: Rows,
    targets: list[Any],
    earlier: int,
    group: Int[AnyArray, " n"] | None = None,
) -> Errors:
    """Regress the error of each new point on `earlier` others.

    Args:
        covariance: That of the model.
        sites: The rows that `near` refers to.
        near: The sites around each new point.
        new: The points.
        targets: The points in each search space.
        earlier: How many earlier points each depends on.
        group: Points of different groups are left independent, so that each group depends on its own points alone.
    """
    return regressed_errors(covariance, sites, near, new, *earlier_points(targets, earlier, group))


def earlier_points(targets: list[Any], earlier: int, group: Int[AnyArray, " n"] | None = None) -> tuple[Any, Any]:
    """Return the `order` and the `index` of `Errors`. The arguments are those of `chain_errors`."""
    xp, n = namespace(targets, group), len(targets[0])
    waves = np.sqrt(np.arange(2, 2 + targets[0].shape[1]) + 0.1).astype(targets[0].dtype)
    chance = xp.sin(1e3 * xp.sum(targets[0] * waves[None], axis=1)) * 1e2 % 1  # it depends on no other point
    order, turns, lists = xp.argsort(chance, stable=True).astype(np.int32), xp.arange(n, dtype=np.int32), []
    for points in targets:
        if group is not None:  # one more axis keeps the groups apart
            points = xp.column_stack([points, group * 2 * xp.ptp(points, axis=0).sum()]).astype(points.dtype)
        tree = Tree.of(points[order], np.int32(n), chance=chance[order])
        lists.append(tree.nearest(points[order], earlier, turns).indices)
    index = in_turn(lists, earlier)
    if group is not None:
        index = xp.where(xp.asarray(group)[order[index]] == xp.asarray(group)[order][:, None], index, -1)
    return order, index


def regressed_errors(
    covariance: Covariance, sites: Rows, near: Int[AnyArray, "n m"], new: Rows, order: Any, index: Any
) -> Errors:
    """Do the rest of `chain_errors`, given the `earlier_points`."""
    xp, (n, earlier), first = namespace(covariance, sites, near, new, order, index), index.shape, len(sites.label)
    near, order = xp.asarray(near), xp.asarray(order)
    blocks = xp.column_stack([near[order], xp.where(index < 0, -1, first + order[index]), first + order])
    padding = np.zeros(0 if xp is jnp else ladder(n, FEWEST_POINTS) - n, int)
    rows = jax.tree.map(lambda a, b: xp.concatenate([a, b, b[padding]]), sites, new)
    weights = _regress((covariance, rows), blocks, chunk_of(blocks.shape[1] ** 2), kept=earlier + 1)[1]
    return Errors(order, index, -weights[:, :-1] / weights[:, -1:], 1 / weights[:, -1])


@Loop
def _regress(covariance: Covariance, rows: Rows, blocks: Array, *, kept: int) -> tuple[None, Array]:
    return None, last_inverse_rows(jax.vmap(covariance.within)(rows.at(blocks)), 1)[:, 0, -kept:]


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


@program()
def coloured(errors: Errors, white: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Turn columns of standard normal values into errors."""
    return chained(errors, _in_own_order(errors)[:, None] * white)
