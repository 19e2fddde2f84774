"""Orders of points, found on the device: from coarse to fine, and along a curve that keeps near points together."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfrk.linalg.arrays import AnyArray, namespace, take
from jaxfrk.linalg.compiling import program

_BITS = 30  # of the label of a cell
_FINEST_CURVE = 24  # bits for each axis


def scrambled(numbers: Int[AnyArray, " n"]) -> Int[AnyArray, " n"]:
    """Return a hash of each number, below 2³¹."""
    state = numbers.astype(np.uint32)
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        state = (state ^ (state >> np.uint32(15))) * np.uint32(factor) + np.uint32(1)
    return (state >> np.uint32(1)).astype(np.int32)


def bit_length(numbers: Int[AnyArray, " n"]) -> Int[AnyArray, " n"]:
    """Return the number of binary digits of each number from 0 up."""
    return np.frexp(numbers)[1] if namespace(numbers) is np else 32 - lax.clz(numbers.astype(np.int32))


@program("merge", crowded=True)
def spread_order(
    coords: Float[AnyArray, "n d"], used: Bool[AnyArray, " n"], merge: bool = False
) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """Order sites from coarse to fine, whatever their units, their order and that of the axes.

    The box is halved along each axis in turn, and every new cell that holds sites adds one. Those of a round are
    shuffled. So the first few of any number are spread evenly, and include any islands in a gap. Unused sites come
    last.

    Args:
        coords: Those of the sites.
        used: False for a site that only pads.
        merge: Whether sites with equal coordinates count as one. All but one of them then come last too.

    Returns:
        The site at each rank, and the rank of each site or of the one that it is merged with.
    """
    coords, used, numbers = lax.stop_gradient(jnp.asarray(coords)), jnp.asarray(used), lax.iota(np.int32, len(coords))
    lower, extent = coords.min(axis=0), jnp.ptp(coords, axis=0)
    longest_first = _longest_first(extent)
    share = ((coords - lower[None]) / jnp.where(extent > 0, extent, 1)[None])[:, longest_first]
    bits = _BITS // coords.shape[1]
    cells = ((0.99 * share + 1 / 137) * 2**bits).astype(np.int32)  # no edge of a cell lies on a line of a grid
    keys = jnp.where(used, _interleaved(cells, bits), 2**_BITS), *coords[:, longest_first[::-1]].T
    code, *sorted_coords, by_cell = lax.sort((*keys, numbers), num_keys=len(keys))
    leading = code < 2**_BITS
    if merge:
        leading &= jnp.append(True, functools.reduce(jnp.logical_or, (x[1:] != x[:-1] for x in sorted_coords)))
    rounds = jnp.where(leading, -bit_length(jnp.append(np.int32(2**_BITS), code[1:] ^ code[:-1])), 1)
    places = lax.sort((rounds, jnp.asarray(scrambled(numbers)), numbers), num_keys=2)[2]
    ranks = inverse_order(places)
    if merge:
        ranks = take(ranks, lax.cummax(jnp.where(leading | (code == 2**_BITS), numbers, 0)))
    return take(by_cell, places), take(ranks, inverse_order(by_cell))


@program(crowded=True)
def curve_order(points: Float[AnyArray, "n d"], count: Int[AnyArray, ""]) -> Int[Array, " n"]:
    """Order the first `count` points along a Hilbert curve, so that any run of them is compact. The others follow."""
    d, numbers = points.shape[1], lax.iota(np.int32, len(points))
    points = lax.stop_gradient(jnp.where((numbers < count)[:, None], points, points[:1]))
    points = points[:, _longest_first(jnp.ptp(points, axis=0))]
    points, half = points[:, :_BITS], min(_BITS // min(d, _BITS), _FINEST_CURVE // 2)
    share = (points - points.min(axis=0)[None]) / (jnp.ptp(points, axis=0).max() + 1e-30)
    cells = _hilbert(((0.99 * share + 1 / 137) * 4**half).astype(np.int32), 2 * half)
    coarse = jnp.where(numbers < count, _interleaved(cells >> half, half), 2**_BITS)
    return lax.sort((coarse, _interleaved(cells, half), numbers), num_keys=2)[2]


def inverse_order(order: Int[AnyArray, " n"]) -> Int[AnyArray, " n"]:
    """Return the place of each number in a permutation."""
    numbers = np.arange(len(order), dtype=np.int32)
    if namespace(order) is not np:
        return jnp.zeros(len(order), np.int32).at[order].set(lax.iota(np.int32, len(order)), unique_indices=True)
    places = np.empty_like(numbers)
    places[order] = numbers
    return places


def _longest_first(extent: Float[Array, " d"]) -> Int[Array, " d"]:
    """Order the axes, so that it does not matter in which order they were given."""
    return jnp.argsort(-jnp.round(jnp.log(extent + 1e-30), 4), stable=True)


def _interleaved(cells: Int[Array, "n d"], bits: int) -> Int[Array, " n"]:
    """Join the last bits of the axes into one number: the highest of each axis first, and then the next."""
    d, bit = cells.shape[1], np.arange(bits, dtype=np.int32)
    shifts = (d * bit[None] + np.arange(d, dtype=np.int32)[::-1, None])[None]
    return jnp.sum((cells[:, :, None] >> bit[None, None] & 1) << shifts, axis=(1, 2), dtype=np.int32)


def _hilbert(cells: Int[Array, "n d"], bits: int) -> Int[Array, "n d"]:
    """Turn the numbers of cells into those whose interleaved bits count along the curve (Skilling, 2004)."""

    def turned(done: Array, axes: list[Array]) -> list[Array]:
        bit = jnp.int32(1) << (bits - 1 - done)
        for k in range(len(axes)):
            is_set = (axes[k] & bit) > 0
            swapped = jnp.where(is_set, 0, (axes[0] ^ axes[k]) & (bit - 1))
            axes[k] ^= swapped
            axes[0] ^= jnp.where(is_set, bit - 1, swapped)
        return axes

    axes = list(
        itertools.accumulate(lax.fori_loop(np.int32(0), np.int32(bits - 1), turned, list(cells.T)), jnp.bitwise_xor)
    )
    flips = axes[-1] >> 1
    for shift in (1, 2, 4, 8, 16):
        flips ^= flips >> shift
    return jnp.stack([axis ^ flips for axis in axes], axis=1)
