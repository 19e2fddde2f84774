"""The nearest points to others, found exactly and on the device. An index of −1 stands for no point.

Points are sorted along a curve and cut into leaves, and runs of leaves are branches, each with a box around it. A group
of targets opens the nearest boxes until no other could hold a nearer point. The first half of the points have such a
tree of their own, as have the first quarter and so on, since a target may be allowed only those before some limit.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfrk.geometry.ordering import bit_length, curve_order, inverse_order, scrambled
from jaxfrk.geometry.sites import hash_sites, nearby_order
from jaxfrk.linalg.arrays import AnyArray, is_traced, is_tracing, ladder, namespace, take, without_gradient
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.loops import Loop, chunk_of

FEWEST_POINTS = 2048  # that arrays are padded to, and up to which every point is simply looked at
_LEAF, _BRANCH = 16, 1024  # points
_LEAVES_AT_ONCE, _BRANCHES_AT_ONCE = 16, 4
_GROUP, _GROUPS_AT_ONCE = 16, 4  # targets that search together, and groups of them on a CPU
_LARGE, _VAST = 2**15, 2**19  # points
_PER_PASS = 24  # results for each target, so that one compiled program finds any number
_MOST_EXACT_WIDTH = 64  # results for each set, beyond which similar numbers share a compiled program
_OFF_GRID = 1 / 137  # so that no edge of a cell lies on a line of the data's own grid
_TIES = 1e-4  # the most by which a squared distance is stretched, so that rounding does not decide among a grid's
_TINY = 1e-30  # that is added to it first, so that points at the target itself have an order too


class Nearest(NamedTuple):
    """The points that were found for each target, nearest first, and their squared distances to four digits."""

    indices: Int[AnyArray, "targets count"]
    squares: Float[AnyArray, "targets count"]


class _Leaves(NamedTuple):
    points: Float[AnyArray, "leaves d leaf"]
    number: Int[AnyArray, "leaves leaf"]
    priority: Int[AnyArray, "leaves leaf"]
    stretch: Float[AnyArray, "leaves leaf"]


class Tree(NamedTuple):
    """Points that can be searched. With few of them there is one leaf, and no box.

    Attributes:
        leaf_boxes: The lower and the upper corner of each leaf of each branch.
    """

    leaves: _Leaves
    leaf_boxes: Float[AnyArray, "branches 2 d leaves"] | None
    branch_boxes: Float[AnyArray, "2 d branches"] | None

    @classmethod
    def of(
        cls,
        points: Float[AnyArray, "n d"],
        count: Any,
        priority: Int[AnyArray, " n"] | None = None,
        curve: Int[AnyArray, " n"] | None = None,
        chance: Float[AnyArray, " n"] | None = None,
    ) -> Self:
        """Prepare the first `count` points.

        Args:
            points: They are padded to a `padded_count`, unless they are few.
            count: The others are never found.
            priority: What a target's limit is compared with, by default a point's number. It is at most that number,
                and is never below the power of two that the number has reached.
            curve: The result of `curve_order`, if it is at hand.
            chance: A number from 0 to 1 for each point, which decides among equal distances.
        """
        points, xp, n = without_gradient(points), namespace(points, count, priority, chance), len(points)
        size = n if n <= FEWEST_POINTS and is_tracing(points, count) else padded_count(n)
        numbers = xp.arange(size, dtype=np.int32)
        chance = scrambled(numbers) / 2.0**31 if chance is None else xp.pad(without_gradient(chance), (0, size - n))
        priority = xp.where(numbers < count, numbers if priority is None else xp.pad(priority, (0, size - n)), size)
        each = xp.pad(points, [(0, size - n), (0, 0)]), numbers, priority, (1 + _TIES * chance).astype(np.float32)
        if size <= FEWEST_POINTS:
            return cls(_Leaves(each[0].T[None], *(array[None] for array in each[1:])), None, None)
        return _planted(*each, curve_order(each[0], count) if curve is None or n < size else curve)

    def nearest(self, targets: Float[AnyArray, "k d"], count: int, limit: Any = None) -> Nearest:
        """Find the nearest points to each target, among those whose priority is below its limit.

        Outside a transformation they are found in passes. If the last of a pass has exactly the same stretched distance
        as the next, which is rare, that one is passed over.
        """
        targets, xp, k = without_gradient(targets), namespace(targets, limit), len(targets)
        limit = xp.broadcast_to(xp.asarray(self.size if limit is None else limit, np.int32), (k,))
        order = xp.arange(k) if self.leaf_boxes is None or not k else _grouping_order(targets, limit)
        groups = xp.pad(order, (0, -k % _GROUP), "edge" if k else "constant").reshape(-1, _GROUP)
        asked = _Asked(
            xp.take(targets, groups, axis=0)[:, :, None], limit[groups], xp.full(groups.shape, -1, np.float32)
        )
        width, passes = count if is_tracing(self, asked) else _PER_PASS, []
        for done in range(0, count, width):
            passes.append(self._pass(asked, min(count - done, width), width))
            asked = asked._replace(beyond=passes[-1].squares[:, :, -1])
        joined = (namespace(parts).concatenate(parts, axis=2) for parts in zip(*passes, strict=True))
        places = inverse_order(order)
        return Nearest._make(array.reshape(groups.size, array.shape[2])[places, :count] for array in joined)

    def prepare_nearest(self) -> None:
        """Begin to compile what `nearest` will need outside a transformation."""
        points, shape = self.leaves.points, (1, _GROUP)
        targets = np.empty((*shape, 1, points.shape[1]), points.dtype)
        asked = _Asked(targets, np.empty(shape, np.int32), np.empty(shape, np.float32))
        _search.prepare((self, np.int32(0)), asked, self._groups_at_once, width=_PER_PASS)

    def nearest_to_cells(
        self, targets: Float[AnyArray, "k d"], side: Any, count: int, limit: Any = None
    ) -> tuple[Nearest, Any]:
        """Move each target to the middle of its cell of a grid with this side, so that many can share one search.

        Returns:
            What was found for each cell, and the number of each target's cell.
        """
        centres = cell_centres(without_gradient(targets), side)
        distinct, cell = distinct_rows(centres)
        return self.nearest(centres[distinct], count, limit), cell

    def nearest_to_sets(self, sets: Float[AnyArray, "k members d"], count: int, limit: Int[AnyArray, " k"]) -> Nearest:
        """Find the nearest points to any member of each set, among those whose priority is below its limit."""
        asked = _Asked(without_gradient(sets)[:, None], limit[:, None], np.full((len(sets), 1), -1, np.float32))
        width = count if count <= _MOST_EXACT_WIDTH else ladder(count, 1)
        return Nearest._make(array[:, 0, :count] for array in self._pass(asked, count, width))

    def _pass(self, asked: "_Asked", needed: int, width: int) -> Nearest:
        return _search((self, np.int32(needed)), asked, self._groups_at_once, width=width)[1]

    @property
    def _groups_at_once(self) -> int:
        return 1 if self.size < _LARGE else _GROUPS_AT_ONCE  # quicker to compile, or to run

    @property
    def size(self) -> int:
        """The number of points, with those that only pad."""
        if self.leaf_boxes is None:
            return self.leaves.number.size
        with_prefixes = self.leaves.number.size + _BRANCH  # of which the prefixes make twice the longest of them
        return with_prefixes - ladder(with_prefixes, 1) // 2


class _Asked(NamedTuple):
    """Targets of one or more members, their limits, and the squared distances that earlier passes have covered."""

    targets: Float[AnyArray, "*groups group members d"]
    limit: Int[AnyArray, "*groups group"]
    beyond: Float[AnyArray, "*groups group"]


def padded_count(count: int) -> int:
    """Round a number of points up to a power of two or, where memory matters more than compiling, to eighths of one."""
    top = ladder(count, FEWEST_POINTS)
    return top if top <= _VAST else count + -count % (top // 8)


def cell_centres(points: Float[AnyArray, "n d"], side: Any) -> Float[AnyArray, "n d"]:
    """Return the middle of each point's cell. Grids whose sides differ by a power of two are nested."""
    return (namespace(points, side).floor((points + _OFF_GRID) / side) + 0.5) * side - _OFF_GRID


def distinct_rows(rows: Float[AnyArray, "n d"]) -> tuple[Int[AnyArray, " k"], Int[AnyArray, " n"]]:
    """Return some rows that stand for all the equal ones, and each row's place among those. Traced rows all differ."""
    if is_traced(rows) or not len(rows):
        return np.arange(len(rows)), np.arange(len(rows))
    order = np.argsort(hash_sites(rows := np.asarray(rows)))
    is_new = np.append(True, functools.reduce(np.logical_or, (np.diff(column[order]) != 0 for column in rows.T)))
    return order[is_new], (np.cumsum(is_new) - 1)[inverse_order(order)]


def in_turn(lists: Sequence[Int[AnyArray, "k m"]], count: int) -> Int[AnyArray, "k count"]:
    """Take the first of each list, then the second of each, and so on without repeats, until there are `count`."""
    if len(lists) == 1:
        return lists[0][:, :count]
    return first_distinct(namespace(lists).stack(lists, axis=2).reshape(len(lists[0]), len(lists) * count), count)


def first_distinct(indices: Int[AnyArray, "k m"], count: int) -> Int[AnyArray, "k count"]:
    """Keep the first `count` of each row, without repeats and without −1."""
    return _first_distinct((), indices, chunk_of(indices.shape[1] ** 2 // 8), count=count)[1]


def _keep_distinct(indices: Array, *, count: int) -> tuple[None, Array]:
    places = lax.iota(np.int32, indices.shape[1])
    first = jnp.min(jnp.where(indices[:, :, None] == indices[:, None], places[None, :, None], len(places)), axis=1)
    kept = (first == places[None]) & (indices >= 0)
    earliest, chosen = lax.top_k(jnp.where(kept, -places[None].astype(np.float32), -jnp.inf), count)
    return None, jnp.where(earliest > -jnp.inf, jnp.take_along_axis(indices, chosen, axis=1), -1)


_first_distinct = Loop(_keep_distinct)


def _grouping_order(targets: Any, limit: Any) -> Any:
    """Order targets so that those in a run search the same tree, and lie near each other."""
    if is_traced(targets, limit):
        order = curve_order(targets, np.int32(len(targets)))
        return order[jnp.argsort(bit_length(jnp.maximum(limit, 1) - 1)[order], stable=True)]
    order = nearby_order(np.asarray(targets))
    return order[np.argsort(bit_length(np.maximum(limit, 1) - 1).astype(np.uint8)[order], kind="stable")]


def _prefix_sizes(size: int) -> np.ndarray:
    return np.minimum(_BRANCH << np.arange((ladder(size, 1) // _BRANCH).bit_length(), dtype=np.int32), size)


@program(crowded=True)
def _planted(points: Array, numbers: Array, priority: Array, stretch: Array, curve: Array) -> Tree:
    """Sort the first 1,024 points along the curve, and then the first 2,048 and so on, and find their boxes."""
    size, d = points.shape
    places, top = inverse_order(curve), ladder(size, 1)
    keys = jnp.concatenate([places[:length] + k * top for k, length in enumerate(_prefix_sizes(size).tolist())])
    order = take(curve, lax.sort(keys, is_stable=False) & (top - 1)).reshape(-1, _LEAF)
    leaves = _Leaves(take(points, order).mT, order, take(priority, order), take(stretch, order))
    real = (leaves.priority < size)[:, None]
    extremes = [jnp.where(real, sign * leaves.points, jnp.inf).min(axis=2) for sign in (1, -1)]
    corners = jnp.stack([each.reshape(-1, _BRANCH // _LEAF, d).mT for each in extremes], axis=1)
    signs = np.array([1, -1], points.dtype)[:, None, None]
    return Tree(leaves, corners * signs[None], jnp.moveaxis(corners.min(axis=3), 0, 2) * signs)


@functools.partial(Loop, chunks_per_call=64)
def _search(tree: Tree, needed: Array, groups: _Asked, *, width: int) -> tuple[None, Nearest]:
    search = functools.partial(_search_group, tree, needed, width)
    if len(groups.limit) == 1:
        return None, Nearest._make(array[None] for array in search(_Asked._make(array[0] for array in groups)))
    return None, jax.vmap(search)(groups)


def _search_group(tree: Tree, needed: Array, width: int, asked: _Asked) -> Nearest:
    """Search for one group of targets. Only the first `needed` results are sure to be right."""
    (targets, limit, beyond), leaves, shape = asked, tree.leaves, (len(asked.limit), width)
    best = Nearest(lax.full(shape, -1, np.int32), lax.full(shape, np.inf, np.float32))
    if tree.leaf_boxes is None or tree.branch_boxes is None:
        return _with_leaves(best, leaves, asked)
    leaf_boxes, per_branch, searching = tree.leaf_boxes, _BRANCH // _LEAF, (limit > 0) & (beyond < np.inf)

    def farthest(best: Nearest) -> Float[Array, " group"]:
        return jnp.where(searching, take(best.squares.T, needed - 1), 0)

    def open_branches(state: tuple[Nearest, Array]) -> tuple[Nearest, Array]:
        nearness, branches = lax.top_k(-state[1], _BRANCHES_AT_ONCE)
        lower, upper = jnp.moveaxis(take(leaf_boxes, branches), 0, 2).reshape(2, targets.shape[2], 1, 1, -1)
        gaps = _least_square(_gaps(lower, upper, targets.T[..., None], targets.T[..., None]))
        gaps = jnp.where(jnp.repeat(nearness > -np.inf, per_branch)[None], gaps, np.inf)

        def still_wanted(best: Nearest, leaf_gaps: Array) -> Array:
            return jnp.where((gaps < farthest(best)[:, None]).any(axis=0), leaf_gaps, np.inf)

        def open_leaves(state: tuple[Nearest, Array]) -> tuple[Nearest, Array]:
            nearness, chosen = lax.top_k(-state[1], _LEAVES_AT_ONCE)
            numbers = take(branches, lax.div(chosen, np.int32(per_branch))) * per_branch + (chosen & (per_branch - 1))
            opened = _Leaves._make(take(array, numbers) for array in leaves)
            opened = opened._replace(priority=jnp.where((nearness > -np.inf)[:, None], opened.priority, tree.size))
            best = _with_leaves(state[0], opened, asked)
            return best, still_wanted(best, _closed(state[1], chosen))

        first = state[0], still_wanted(state[0], gaps.min(axis=0))
        best = lax.while_loop(lambda state: state[1].min() < np.inf, open_leaves, first)[0]
        return best, _closed(state[1], branches)

    # Branches are judged by the box around the whole group, since there may be very many.
    lower, upper = (extreme(targets, axis=(0, 1))[:, None] for extreme in (jnp.min, jnp.max))
    gaps = _least_square(_gaps(tree.branch_boxes[0], tree.branch_boxes[1], lower, upper)[:, None])
    sizes, most = _prefix_sizes(tree.size), limit.max()
    shorter, own = (np.repeat(each, sizes // _BRANCH) for each in (np.insert(sizes[:-1], 0, 0), sizes))
    first = best, jnp.where((most <= own) & (most > shorter), gaps, np.inf)
    return lax.while_loop(lambda state: state[1].min() < farthest(state[0]).max(), open_branches, first)[0]


def _with_leaves(best: Nearest, leaves: _Leaves, asked: _Asked) -> Nearest:
    """Merge the points of some leaves into the best so far."""
    (group, width), d = best.indices.shape, asked.targets.shape[2]
    steps = jnp.moveaxis(leaves.points, 1, 0).reshape(d, 1, 1, -1) - asked.targets.T[..., None]
    squares = (_least_square(steps) + _TINY) * leaves.stretch.reshape(1, -1)
    allowed = (leaves.priority.reshape(1, -1) < asked.limit[:, None]) & (squares > asked.beyond[:, None])
    nearness, chosen = lax.top_k(-lax.concatenate([best.squares, jnp.where(allowed, squares, np.inf)], 1), width)
    numbers, rows = lax.concatenate([best.indices.ravel(), leaves.number.ravel()], 0), np.arange(group, dtype=np.int32)
    return Nearest(
        take(numbers, chosen + jnp.where(chosen < width, width * rows[:, None], (group - 1) * width)), -nearness
    )


def _gaps(lower: AnyArray, upper: AnyArray, other_lower: AnyArray, other_upper: AnyArray) -> Array:
    """Return how far apart two boxes are along each axis."""
    return jnp.maximum(lax.max(lower - other_upper, other_lower - upper), 0)


def _least_square(steps: Float[Array, "d members ..."]) -> Array:
    """Return the least squared length over the members. Axis by axis, a compiler works on many points at once."""
    return functools.reduce(lax.min, functools.reduce(lax.add, steps * steps).astype(np.float32))


def _closed(gaps: Float[Array, " n"], opened: Int[Array, " k"]) -> Float[Array, " n"]:
    return jnp.where((opened[:, None] == lax.iota(np.int32, len(gaps))[None]).any(axis=0), np.inf, gaps)
