"""Simulated fields."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates
from scipy.spatial.distance import cdist


def front(points: np.ndarray) -> np.ndarray:
    """Tear the square apart along a winding line."""
    x, y = points.T
    return np.column_stack([0.6 * x, 0.5 * y + 0.6 * np.tanh((y - 0.5 - 0.15 * np.sin(5 * x)) / 0.08)])


def swirl(points: np.ndarray) -> np.ndarray:
    """Turn the middle of the square by 170 degrees."""
    z = points @ np.array([1, 1j]) - 0.5 - 0.5j
    z = z * np.exp(3j * np.exp(-((np.abs(z) / 0.3) ** 2)))
    return np.column_stack([z.real, z.imag])


def lens(points: np.ndarray) -> np.ndarray:
    """Magnify one spot twelve times more than the far corner."""
    offset = points - np.array([0.35, 0.6])
    return offset / (0.12 + np.linalg.norm(offset, axis=1, keepdims=True))


WARPS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "none": lambda points: points,
    "front": front,
    "swirl": swirl,
    "lens": lens,
}


def warped_field(name: str, seed: int, n: int, smoothness: float = 1.5, noise: float = 0.1) -> pd.DataFrame:
    """Draw a Matérn field of variance 1 and range 0.25 at the warped positions of n uniform sites."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    truth = _matern(WARPS[name](points), 0.25, smoothness, rng)
    return pd.DataFrame(points, columns=["x", "y"]).assign(truth=truth, z=truth + noise * rng.normal(size=n))


def step(seed: int, n: int = 300) -> pd.DataFrame:
    """Measure, with variance 0.01, a function that is 0.5 where |x| < 0.2 and −0.5 elsewhere."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.uniform(-0.5, 0.5, n)})
    table["truth"] = np.where(table.x.abs() < 0.2, 0.5, -0.5)
    return table.assign(z=table.truth + 0.1 * rng.normal(size=n))


def patchwork(seed: int, n: int) -> pd.DataFrame:
    """Blend four Matérn fields of variance 1, whose ranges are from 0.04 to 0.4, each strongest in one quadrant."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    weights = np.exp(-((cdist(points, [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]]) / 0.25) ** 2))
    fields = np.column_stack([_matern(points, scale, 1.5, rng) for scale in (0.04, 0.1, 0.2, 0.4)])
    truth = np.sum(weights * fields, axis=1) / np.linalg.norm(weights, axis=1)
    return pd.DataFrame(points, columns=["x", "y"]).assign(truth=truth)


def _matern(points: np.ndarray, scale: float, smoothness: float, rng: np.random.Generator) -> np.ndarray:
    u = cdist(points, points) * np.sqrt(2 * smoothness) / scale
    covariance = np.exp(-u) * (1 + u * (smoothness > 1)) + 1e-9 * np.eye(len(points))
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(points))


def drifting(seed: int, velocity: tuple[float, ...], periods: int = 60, sites: int = 150) -> pd.DataFrame:
    """Measure, at new sites in each period, a sum of random waves that drift, spread, fade and are renewed."""
    rng, tables = np.random.default_rng(seed), []
    waves = rng.normal(0, 6, (len(velocity), 300))
    carried = 0.9 * np.exp(-1j * np.array(velocity) @ waves - 2e-4 * np.sum(waves**2, axis=0))
    state = np.zeros(300, complex)
    for period in range(-30, periods):
        state = carried * state + rng.normal(0, 0.03, (300, 2)) @ np.array([1, 1j])
        points = rng.random((sites, len(velocity)))
        truth = np.real(np.exp(1j * points @ waves) @ state)
        tables.append(pd.DataFrame(points, columns=["x", "y"][: len(velocity)]).assign(t=period, truth=truth))
    table = pd.concat(tables[30:], ignore_index=True)
    return table.assign(z=table.truth + 0.2 * rng.normal(size=len(table)))


def groups(count: int, sites: int, seed: int = 0) -> pd.DataFrame:
    """Return fields on sites of their own, with the covariance exp(−d / ρ) for ρ from 0.05 to 0.4, and noise of 0.2."""
    rng, parts = np.random.default_rng(seed), []
    for group in range(count):
        points = rng.random((sites, 2))
        z = _matern(points, 0.05 * 8 ** rng.random(), 0.5, rng) + rng.normal(0, 0.2, sites)
        parts.append(pd.DataFrame(points, columns=["x", "y"]).assign(z=z, group=group))
    return pd.concat(parts, ignore_index=True)


def rough_chunks(rows: int, seed: int, size: int = 500_000, across: int = 2048) -> Iterator[pd.DataFrame]:
    """Measure one field with noise of 0.2. On a fine periodic grid, its covariance is about exp(−d / 0.2)."""
    k = np.fft.fftfreq(across, 1 / across) * np.pi  # the period is 2
    amplitude = (1 / 0.2**2 + k[:, None] ** 2 + k[: across // 2 + 1] ** 2) ** -0.75
    white = np.random.default_rng(0).normal(size=(across, across))
    field = np.fft.irfft2(np.fft.rfft2(white) * amplitude)
    field, rng = field / field.std(), np.random.default_rng([1, seed])
    for start in range(0, rows, size):
        points = rng.random((2, min(size, rows - start)))
        z = map_coordinates(field, points * across / 2, order=1) + rng.normal(0, 0.2, points.shape[1])
        yield pd.DataFrame({"x": points[0], "y": points[1], "z": z})
