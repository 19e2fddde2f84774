"""One lattice of quadratic B-splines, as integers on the host."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SPAN = 3  # cells under one function, per axis


class Grid(NamedTuple):
    """A lattice, measured in the cells of the finest one of its basis.

    A function's label is its place in the whole lattice, with the last axis varying fastest.

    Attributes:
        stride: The width of its cells.
        start: Per axis, where the support of its first function begins.
        shape: Its number of functions per axis.
        kept: For a pruned lattice, the ascending labels of its functions, as little-endian 32-bit
            integers. Bytes are hashable, as static metadata must be.
    """

    stride: int
    start: tuple[int, ...]
    shape: tuple[int, ...]
    kept: bytes | None = None

    def __repr__(self) -> str:
        return f"Grid(stride={self.stride}, start={self.start}, shape={self.shape}, size={self.size})"

    @classmethod
    def around(cls, cells: NDArray[np.integer], stride: int, padding: int) -> "Grid":
        """Centre a lattice on the box from 0 to `cells`, and extend it by `padding` of its own cells."""
        own = -(-cells // stride)
        start = (cells - own * stride) // 2 - (padding + SPAN - 1) * stride
        return cls(stride, tuple(start.tolist()), tuple((own + 2 * padding + SPAN - 1).tolist()))

    @property
    def size(self) -> int:
        """The number of functions."""
        return math.prod(self.shape) if self.kept is None else len(self.labels())

    def labels(self) -> NDArray[np.integer]:
        """Return the labels of the functions."""
        return np.arange(math.prod(self.shape)) if self.kept is None else np.frombuffer(self.kept, "<i4")

    def indices(self) -> NDArray[np.integer]:
        """Return each function's index along each axis, d × size."""
        return np.array(np.unravel_index(self.labels(), self.shape))

    def corners(self) -> NDArray[np.integer]:
        """Return where each function's support begins, size × d."""
        return self.indices().T * self.stride + np.array(self.start)

    def pruned(self, cells: NDArray[np.integer]) -> "Grid":
        """Keep the functions that touch any of these cells of the finest lattice, n × d."""
        first = (cells - self.start) // self.stride - (SPAN - 1)
        first = np.unique(np.ravel_multi_index(tuple(first.T), self.shape))
        steps = np.ravel_multi_index(tuple(np.indices([SPAN] * len(self.shape))), self.shape).ravel()
        return self._replace(kept=np.unique(first[:, None] + steps).astype("<i4").tobytes())

    def overlaps(self, finer: "Grid") -> NDArray[np.integer]:
        """For each function of a lattice no coarser, list in order those of this one that overlap it; -1 fills."""
        left = finer.corners() - self.start
        label, valid = np.zeros((len(left), 1), np.int32), np.ones((len(left), 1), bool)
        for axis, count in enumerate(self.shape):
            first, last = left[:, axis] // self.stride, (left[:, axis] + SPAN * finer.stride - 1) // self.stride
            index = (first[:, None] + np.arange(1 - SPAN, (last - first).max() + 1)).astype(np.int32)
            inside = (index >= 0) & (index < count) & (index <= last[:, None])
            label = (label[:, :, None] * count + index[:, None]).reshape(len(left), -1)
            valid = (valid[:, :, None] & inside[:, None]).reshape(len(left), -1)
        if self.kept is None:
            return np.where(valid, label, -1)
        place = np.searchsorted(self.labels(), label)
        return np.where(valid & (self.labels().take(place, mode="clip") == label), place, -1)
