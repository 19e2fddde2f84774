"""Nested dissection on the host: which variables are eliminated together, and in what order.

Boxes are numbered as in a heap: the root is 1, and box b splits into 2b and 2b + 1.
"""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxfrk.linalg.pattern import Pairs

Indices = NDArray[np.int64]
SMALL_LEAF = 48
_SMALL_COPY = 450  # variables, up to which one dense front is quickest


def dissect(
    pattern: Pairs, lower: NDArray[np.floating], upper: NDArray[np.floating], leaf_size: int, merge: int
) -> tuple[Indices, Indices]:
    """Assign each variable to the smallest box of a space partition that holds its support.

    Args:
        pattern: The couplings between variables.
        lower: One corner of each variable's support, r × d. It is infinite for a variable that reaches everywhere.
        upper: The opposite corner.
        leaf_size: The most variables, on average, that an undivided box holds.
        merge: How many successive splits are eliminated as one front.

    Returns:
        Each variable's box, and that box's depth. Coupled variables are in nested boxes.
    """
    box = np.ones(len(lower), np.int64)
    inside = np.flatnonzero(np.isfinite(lower).all(axis=1))
    copy, copies = _copies(pattern, inside)
    top = leaf_depth = (copies - 1).bit_length()
    box[inside] = (1 << top) + copy
    if copies > 1 and len(inside) <= _SMALL_COPY * copies:
        inside = inside[:0]
    # A split that completes a merged level needs no other level, so smaller leaves are worth it.
    leaves = leaf_size, min(leaf_size, SMALL_LEAF)
    while len(inside) > copies * leaves[(leaf_depth - top) % merge > 0] << leaf_depth - top:
        inside = inside[np.argsort(box[inside], kind="stable")]
        left, right = _split(box[inside], lower[inside], upper[inside])
        if not (left.any() and right.any()):
            break
        inside, right = inside[left | right], right[left | right]
        box[inside] = 2 * box[inside] + right
        leaf_depth += 1
    box = _separate(box, np.asarray(pattern.rows), np.asarray(pattern.columns))
    depth = _depth(box)
    merged = np.maximum(depth - (depth - leaf_depth) % merge, np.where(depth < top, 0, top))
    return box >> (depth - merged), merged


def _copies(pattern: Pairs, inside: Indices) -> tuple[Indices, int]:
    """Number any large, equal sets of these variables that only the others couple. Each gets boxes of its own."""
    if len(inside) in (0, pattern.size):
        return 0 * inside, 1
    from scipy.sparse.csgraph import connected_components  # slow to import

    graph = scipy.sparse.csr_array(
        (np.ones(len(pattern.rows), bool), (pattern.rows, pattern.columns)), (pattern.size,) * 2
    )
    count, copy = connected_components(graph[inside][:, inside], directed=False)
    sizes = np.bincount(copy)
    return (copy, count) if count > 1 and sizes.min() == sizes.max() > SMALL_LEAF else (0 * inside, 1)


def _split(
    box: Indices, lower: NDArray[np.floating], upper: NDArray[np.floating]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Halve every box along the axis where the cut meets the fewest supports. `box` is sorted."""
    _, start, member, count = np.unique(box, return_index=True, return_inverse=True, return_counts=True)
    centre = (lower + upper) / 2
    sides, costs = [], []
    for axis in range(lower.shape[1]):
        order = np.lexsort((upper[:, axis], member))
        middle = centre[np.lexsort((centre[:, axis], member))[start + (count - 1) // 2], axis]
        # A cut at the end of a support meets fewer supports than one beside it.
        ends_before = np.add.reduceat(upper[:, axis] < middle[member], start)
        cut = upper[order[start + np.minimum(ends_before, count - 1)], axis][member]
        left, right = upper[:, axis] <= cut, lower[:, axis] >= cut
        sides.append((left, right))
        costs.append(count - 2 * np.minimum(np.add.reduceat(left, start), np.add.reduceat(right, start)))
    best = np.argmin(costs, axis=0)[member]
    left, right = np.asarray(sides)[best, :, np.arange(len(box))].T
    return left, right


def _separate(box: Indices, rows: NDArray[np.integer], columns: NDArray[np.integer]) -> Indices:
    """Lift variables towards the root until no coupling joins two disjoint boxes."""
    depth = _depth(box)
    gap = depth[rows] - depth[columns]
    a, b = box[rows] >> np.maximum(gap, 0), box[columns] >> np.maximum(-gap, 0)
    apart = np.flatnonzero(a != b)
    common = a[apart] >> (_depth(a[apart] ^ b[apart]) + 1)
    lifted = box.copy()
    np.minimum.at(lifted, columns[apart], common)
    return lifted


def _depth(box: Indices) -> Indices:
    return np.frexp(box)[1].astype(np.int64) - 1
