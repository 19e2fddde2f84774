"""The symbolic factorisation on the host: the shape of every front, and where its entries are stored.

A front eliminates its `own` variables, which are coupled to the later variables on its `edge`. Its
panel is the own × (own + edge) block of the matrix. The fronts of one tree level are padded to one
shape, and all panels lie end to end in one buffer, leaves first. Variables with negative pivots
get levels of their own, each just after the positive level of the same depth.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Int
from numpy.typing import NDArray

from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.dissection import Indices
from jaxfrk.linalg.pattern import Pairs

_MOST_LISTED = 2**19  # addresses of a level; more would swell the plan, and cost little beside the arithmetic
_Group = tuple[int, Indices, int, int]  # the depth, boxes, front size and sign of a level


class Level(eqx.Module):
    """The fronts of one tree level.

    The entry that couples edge variables a <= b of front f is stored in the panel of the ancestor that
    owns a, at `row[f, a] + column[f, ancestor[f, a], b]`.

    Attributes:
        own: The padded number of variables that each front eliminates.
        sign: That of their pivots.
        edge: The places of each front's edge variables in the padded elimination order.
        addresses: For a small level, the results of that sum.
    """

    own: int = eqx.field(static=True)
    sign: int = eqx.field(static=True)
    edge: Int[AnyArray, "fronts edge"]
    row: Int[AnyArray, "fronts edge"]
    ancestor: Int[AnyArray, "fronts edge"]
    column: Int[AnyArray, "fronts ancestors edge"]
    addresses: Int[AnyArray, "fronts edge edge"] | None

    @property
    def panel_shape(self) -> tuple[int, int, int]:
        """The shape of the level's stack of panels."""
        fronts, edge = self.edge.shape
        return fronts, self.own, self.own + edge


class Layout(eqx.Module):
    """All levels, leaves first, and the maps into their storage.

    Attributes:
        place: Each variable's place in the padded elimination order.
        address: Where each entry of the pattern is stored in the buffer of panels.
        padding: Where the diagonal entries of the padding variables are stored.
        padding_sign: Their values.
    """

    levels: tuple[Level, ...]
    place: Int[AnyArray, " r"]
    address: Int[AnyArray, " entries"]
    padding: Int[AnyArray, " padding"]
    padding_sign: Int[AnyArray, " padding"]


class _Fronts(NamedTuple):
    """One level before its storage is known. `edge` is fronts × places, with sorted rows."""

    depth: int
    boxes: Indices
    start: int
    own: int
    sign: int
    edge: scipy.sparse.csr_array


def analyse(pattern: Pairs, box: Indices, depth: Indices, negative: int) -> Layout:
    """Lay out the factorisation for the boxes of `dissect`. The last `negative` variables have negative pivots."""
    place, groups = _order(box, depth, np.arange(len(box)) < len(box) - negative)
    signs = np.concatenate([np.full(len(boxes) * own, sign) for _, boxes, own, sign in groups])
    width = len(signs)
    first, second = place[pattern.rows], place[pattern.columns]
    first, second = np.minimum(first, second), np.maximum(first, second)
    fronts = _edges(groups, first, second, width)
    storage = _Storage(fronts, width)
    if storage.size >= 2**31:
        raise MemoryError("The factor has more than 2**31 entries. Use fewer basis functions.")
    padding = np.setdiff1d(np.arange(width), place, assume_unique=True)
    return Layout(
        tuple(storage.level(index) for index in range(len(fronts))),
        *(
            index.astype(np.int32)
            for index in (place, storage.address(first, second), storage.address(padding, padding), signs[padding])
        ),
    )


def _order(box: Indices, depth: Indices, positive: NDArray[np.bool_]) -> tuple[Indices, list[_Group]]:
    """Give each variable its padded place, and list the levels."""
    place = np.empty(len(box), np.int64)
    groups, start = [], 0
    for stage in np.unique(2 * depth + positive)[::-1]:
        level = stage // 2
        deeper = depth >= level
        boxes = np.unique(box[deeper] >> (depth[deeper] - level))
        members = np.flatnonzero(2 * depth + positive == stage)
        members = members[np.argsort(box[members], kind="stable")]
        front = np.searchsorted(boxes, box[members])
        rank = np.arange(len(members)) - np.searchsorted(front, front)
        own = int(rank.max()) + 1
        place[members] = start + front * own + rank
        groups.append((int(level), boxes, own, 1 if stage % 2 else -1))
        start += len(boxes) * own
    return place, groups


def _edges(groups: list[_Group], first: Indices, second: Indices, width: int) -> list[_Fronts]:
    """Find each front's edge: the later neighbours of its own variables, and its children's edges."""
    fronts: list[_Fronts] = []
    start = 0
    for depth, boxes, own, sign in groups:
        stop = start + len(boxes) * own
        direct = (first >= start) & (first < stop) & (second >= stop)
        front, later = (first[direct] - start) // own, second[direct]
        if fronts:
            children = fronts[-1]
            inherited = children.edge.tocoo()
            parent = np.searchsorted(boxes, children.boxes >> (children.depth - depth))
            remains = inherited.col >= stop
            front, later = np.r_[front, parent[inherited.row[remains]]], np.r_[later, inherited.col[remains]]
        edge = scipy.sparse.csr_array((np.ones(len(front), bool), (front, later)), shape=(len(boxes), width))
        edge.sum_duplicates()
        fronts.append(_Fronts(depth, boxes, start, own, sign, edge))
        start = stop
    return fronts


class _Storage:
    """Addresses in the buffer of panels."""

    def __init__(self, fronts: list[_Fronts], width: int):
        self.fronts, self.width = fronts, width
        rows, owners, keys, columns = [], [], [], []
        self.size, self.first_front = 0, [0]
        for level in fronts:
            count, edge = len(level.boxes), level.edge.tocoo()
            stride = level.own + int(np.diff(level.edge.indptr).max())
            own = np.arange(count * level.own)
            rows.append(self.size + own * stride)
            owners.append(self.first_front[-1] + own // level.own)
            keys += [
                owners[-1] * width + level.start + own,
                (self.first_front[-1] + edge.row.astype(np.int64)) * width + edge.col,
            ]
            columns += [own % level.own, level.own + np.arange(edge.nnz) - level.edge.indptr[edge.row]]
            self.size += len(own) * stride
            self.first_front.append(self.first_front[-1] + count)
        self.row, self.owner = np.concatenate(rows), np.concatenate(owners)
        order = np.argsort(np.concatenate(keys), kind="stable")
        self.keys, self.columns = np.concatenate(keys)[order], np.concatenate(columns)[order]

    def column(self, front: Indices, place: Indices) -> NDArray[np.integer]:
        """Return the column of a variable in a front's panel, or any value if it is absent."""
        return self.columns.take(np.searchsorted(self.keys, front * self.width + place), mode="clip")

    def address(self, first: Indices, second: Indices) -> Indices:
        """Return the address of the entries that couple places `first <= second`."""
        return self.row[first] + self.column(self.owner[first], second)

    def level(self, index: int) -> Level:
        """Build the tables of one level."""
        level, later = self.fronts[index], self.fronts[index + 1 :]
        count = np.diff(level.edge.indptr)
        edge = np.full((len(count), count.max()), self.width - 1)
        edge[np.arange(count.max()) < count[:, None]] = level.edge.indices
        ancestors = np.empty((len(count), len(later)), np.int64)
        for step, above in enumerate(later):
            front = np.searchsorted(above.boxes, level.boxes >> (level.depth - above.depth))
            ancestors[:, step] = self.first_front[index + 1 + step] + front
        ancestor = np.searchsorted([above.start for above in later], edge, side="right") - 1
        column = self.column(ancestors[:, :, None], edge[:, None, :])
        tables = edge, self.row[edge], ancestor, column
        addresses = None
        if 0 < edge.size * edge.shape[1] <= _MOST_LISTED:
            upper = self.row[edge][:, :, None] + np.take_along_axis(column, ancestor[:, :, None], axis=1)
            addresses = (np.triu(upper) + np.triu(upper, 1).mT).astype(np.int32)
        narrow: list[Any] = [*(table.astype(np.int32) for table in tables), addresses]
        return Level(level.own, level.sign, *narrow)
