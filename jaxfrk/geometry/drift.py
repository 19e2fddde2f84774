"""A first guess at how fast a field moves."""

import numpy as np
from numpy.typing import NDArray

_FARTHEST = 1 / 3  # of the map, in one period


def drift(
    cells: NDArray[np.floating], period: NDArray[np.integer], values: NDArray[np.floating]
) -> NDArray[np.floating]:
    """Return the shift, in whole cells, at which values are most like those of the period before."""
    from scipy.ndimage import gaussian_filter  # slow to import

    cell = np.floor(cells - cells.min(axis=0)).astype(int)
    shape, axes = tuple(cell.max(axis=0) + 1), tuple(range(1, cells.shape[1] + 1))
    for group in (period, np.ravel_multi_index(tuple(cell.T), shape)):
        values = values - np.bincount(group, values)[group] / np.bincount(group)[group]

    def lagged(weights: NDArray[np.floating]) -> NDArray[np.floating]:
        binned, padded = np.zeros((period.max() + 1, *shape)), [2 * count for count in shape]
        np.add.at(binned, (period, *cell.T), weights)
        spectra = np.fft.fftn(binned, padded, axes)
        return gaussian_filter(np.fft.ifftn(np.sum(spectra[1:] * spectra[:-1].conj(), axis=0)).real, 0.7, mode="wrap")

    shifts = np.stack(np.meshgrid(*(np.fft.fftfreq(2 * count, 0.5 / count) for count in shape), indexing="ij"), axis=-1)
    pairs, near = lagged(np.ones(len(values))), np.all(np.abs(shifts) <= _FARTHEST * np.array(shape), axis=-1)
    return shifts[near][np.argmax((lagged(values) / (pairs + 0.1 * pairs.max() + 1e-9))[near])]
