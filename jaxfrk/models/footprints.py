"""Measurements of weighted sums over sites, such as the mean over a polygon."""

from typing import Self

import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis, evaluated
from jaxfrk.linalg.static import Static, static_record

_VALUES_AT_ONCE = 2**22


@static_record
class Footprints(Static):
    """The matrix C that maps the process at the sites to measurements, tied to one basis and one set of sites.

    Attributes:
        row: With `site` and `weight`, the non-zeros of C, by row.
        reach: The non-zeros of CΦ, as a row of footprints and a row of functions.
        boxes: The lower and upper corners of a box around each function, and then each footprint.
    """

    row: NDArray[np.int32]
    site: NDArray[np.int32]
    weight: NDArray[np.float64]
    reach: NDArray[np.int32]
    boxes: NDArray[np.float64]

    @classmethod
    def over(cls, basis: AbstractBasis, coords: ArrayLike, weights: "ArrayLike | scipy.sparse.sparray") -> Self:
        """Prepare footprints × sites `weights`, dense or sparse. Call it outside any JAX transformation."""
        sites, matrix = np.asarray(coords, float), scipy.sparse.csr_array(weights, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if matrix.shape[1] != len(sites) or not np.diff(matrix.indptr).all():
            raise ValueError(f"The weights need {len(sites)} columns, one per site, and a non-zero in every row.")
        # The first function stands in for none, since no row of the result may be empty.
        unreached = scipy.sparse.csr_array(np.ones((matrix.shape[0], 1)))
        reach = abs(matrix) @ _incidence(basis, sites)
        reach += unreached.multiply(np.diff(reach.indptr)[:, None] == 0) @ scipy.sparse.eye_array(1, basis.size)
        reach = scipy.sparse.csr_array(reach).sorted_indices().tocoo()
        embedded = basis.among_supports(sites)[matrix.indices]
        boxes = [
            np.concatenate(
                [
                    np.broadcast_to(corner, (basis.size, embedded.shape[1])),
                    extreme.reduceat(embedded, matrix.indptr[:-1]),
                ]
            )
            for corner, extreme in zip(basis.supports(), (np.minimum, np.maximum), strict=True)
        ]
        entries = matrix.tocoo()
        row, site = np.array(entries.coords, np.int32)
        return cls(row, site, entries.data, np.array(reach.coords, np.int32), np.array(boxes))

    @property
    def count(self) -> int:
        """The number of footprints."""
        return int(self.row[-1]) + 1


def _incidence(basis: AbstractBasis, sites: NDArray[np.float64]) -> scipy.sparse.csr_array:
    """Mark the functions that are non-zero at each site."""
    step, blocks = min(max(_VALUES_AT_ONCE // basis.width, 1), len(sites)), []
    for start in range(0, len(sites), step):
        index, value = map(np.asarray, evaluated(basis, sites.take(np.arange(start, start + step), 0, mode="clip")))
        row, place = value.nonzero()
        blocks.append(scipy.sparse.csr_array((np.ones(len(row)), (row, index[row, place])), (step, basis.size)))
    return scipy.sparse.vstack(blocks, format="csr")[: len(sites)]
