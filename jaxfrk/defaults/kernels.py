"""The starting kernels of a model with neighbours: the default scales, one that is named, or a user's own."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxfrk.engines.neighbours.exact import ALL_SITES
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.geometry.manifolds import Euclidean, Sphere
from jaxfrk.geometry.sites import evenly_chosen, label_sites, strays
from jaxfrk.kernels.abstract import AbstractCombination, Kernel, Sum, covariances_with
from jaxfrk.kernels.checks import check_kernel
from jaxfrk.kernels.parameters import is_float
from jaxfrk.kernels.periods import PeriodFields
from jaxfrk.kernels.scales import Scales
from jaxfrk.kernels.stationary import Matern
from jaxfrk.linalg.static import replaced
from jaxfrk.models.axes import Axes

KERNELS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}

_MANY_SITES = 10_000  # beyond which a third scale is told from the others, and carries the field across gaps
_UNLIKE = 3.0  # the ratio of two units from which another start is worth trying
_GAP_RANK, _PROBES = 8, 2000
_CLUSTERED = 300  # gaps across the region, from which even a few sites need a scale for the gap and one for the region
_BROADEST = 12  # ranges of the coarsest scale that the region spans, at most, at the start
_OFF_SCALE = 10.0  # the ratio of a given kernel's variance to the data's, from which it is tried at the data's too
_UNRELATED = 30.0  # ranges between neighbouring sites, from which a given kernel is surely in other units


def starting_kernels(
    given: Kernel | str | None,
    points: np.ndarray,
    axes: Axes,
    columns: Sequence[str],
    variance: float,
    count: int | None,
) -> list[Kernel]:
    """Return the kernel to start from, and any rivals. The first of the default's is isotropic in the user's units.

    Args:
        given: The option `kernel`.
        points: The distinct sites, as a kernel sees them.
        axes: What their axes are.
        columns: The names of the coordinates and of any time.
        variance: That of the field, roughly.
        count: The number of the default's scales, unless that is to follow from the sites.
    """
    if isinstance(given, Kernel):
        return _own_starts(_with_numbered_axes(given, columns, points.shape[1]), points, variance)
    few, all_units = len(points) <= ALL_SITES, _units(points, axes)
    if given is not None:
        return [_matern(KERNELS[given], points, units, axes, variance) for units in all_units]
    breadth = np.ptp(points[~strays(points, Euclidean())], axis=0) if few else 0 * points[0]
    gap = _gap(points, _GAP_RANK) if few else None
    clustered = gap is not None and breadth.max() > _CLUSTERED * gap
    count = count or 1 + (axes.timed or clustered or not few) + (len(points) > _MANY_SITES)
    shares = np.linspace(2, 3, count) / np.linspace(2, 3, count).sum()

    def scales(units: np.ndarray) -> Kernel:
        own_gap = _gap(points / units[None], _GAP_RANK) if gap is None or np.ptp(units) else gap / units[0]
        ranges = _ranges(own_gap, count, np.max(breadth / units) / _BROADEST)
        return Scales(variance * shares, ranges, units, manifold=axes.manifold, timed=axes.timed).searching()

    return list(map(scales, all_units))


def period_kernels(
    given: Kernel | str | None,
    points: np.ndarray,
    axes: Axes,
    columns: Sequence[str],
    variance: float,
    count: int | None,
    kind: str,
) -> list[Kernel]:
    """Return starting kernels for a lasting field and one of this `kind` for each period, with equal shares.

    The default gives the changing field one scale, since each period has only a share of the rows.
    """
    places, times = points[label_sites(points[:, :-1])[0], :-1], np.unique(points[:, -1])
    walked = 1 + (kind == "random_walk") * float(times.mean() - times[0])
    in_space = given, places, replaced(axes, timed=False), columns, variance / 2
    pairs = zip(starting_kernels(*in_space, 1), starting_kernels(*in_space, count), strict=True)
    odds = np.zeros(()) if kind == "ar1" else None
    return [
        PeriodFields(with_variance_times(each, 1 / walked), lasting, odds, kind, float(times[0]))
        for each, lasting in pairs
    ]


def _ranges(gap: float, count: int, longest: float = 0.0) -> np.ndarray:
    """Spread this many ranges from the gap between sites to the size of the region, which is about 3."""
    gap += 1e-4
    return np.geomspace(gap, max(0.5 * (count - 1), 0.5, 3 * gap, longest), 3)[[[1], [0, 2], [0, 1, 2]][count - 1]]


def _matern(smoothness: float, points: np.ndarray, units: np.ndarray, axes: Axes, variance: float) -> Kernel:
    """On a map it has one range. With a time or further coordinates it has one for each axis."""
    ranges = math.sqrt(2 * smoothness) * _ranges(_gap(points / units[None], _GAP_RANK), 1) * units
    on_a_map = not axes.timed and len(units) <= _map_axes(axes)
    return Matern(smoothness, variance, ranges.max() if on_a_map else ranges)


def _own_starts(kernel: Kernel, points: np.ndarray, variance: float) -> list[Kernel]:
    """Check a user's kernel. If its variance is far from the data's, a copy with the data's comes first."""
    with explaining("`kernel` does not suit `coords`."):
        check_kernel(kernel, points, "at its starting values")
        gaps = [_gap(np.unique(np.asarray(space), axis=0), 1) for space in kernel.search_spaces(points)]
    if min(gaps) > _UNRELATED:
        raise JaxfrkError(
            f"At its starting values the kernel leaves even the nearest sites unrelated: they are {min(gaps):.3g}"
            " ranges apart. Give its range in the units of the coordinates, which on the sphere are km."
        )
    ratio = variance / covariances_with(kernel, points[0], points[:: 1 + len(points) // 256])[0]
    return (
        [kernel]
        if not 0 < ratio < math.inf or 1 / _OFF_SCALE < ratio < _OFF_SCALE
        else [with_variance_times(kernel, ratio), kernel]
    )


def with_variance_times(kernel: Any, factor: float) -> Kernel:
    """Multiply a kernel's variance, wherever it has a `log_variance`."""
    if isinstance(kernel, AbstractCombination):
        each = factor if isinstance(kernel, Sum) else factor ** (1 / len(kernel.parts))
        return replaced(kernel, parts=tuple(with_variance_times(part, each) for part in kernel.parts))
    if isinstance(kernel, PeriodFields):
        changing, lasting = (with_variance_times(part, factor) for part in (kernel.changing, kernel.lasting))
        return replaced(kernel, changing=changing, lasting=lasting)
    if not is_float(getattr(kernel, "log_variance", None)):
        return kernel
    return replaced(kernel, log_variance=np.asarray(kernel.log_variance + math.log(factor)))


def _with_numbered_axes(kernel: Kernel, columns: Sequence[str], count: int) -> Kernel:
    """Put the numbers of axes in place of the names of columns, and every float on the host in float64."""
    # Around the globe, a longitude and a latitude together make three axes.
    numbers = {name: [k + count - len(columns)] for k, name in enumerate(columns)}
    numbers |= {name: [0, 1, 2] for name in columns[:2] if count > len(columns)}

    def numbered(part: Any) -> Any:
        if not isinstance(part, Kernel):
            return np.asarray(part, float) if is_float(part) else part
        if part.axes is None:
            return jax.tree.map(numbered, part, is_leaf=lambda inner: isinstance(inner, Kernel) and inner is not part)
        if unknown := [axis for axis in part.axes if isinstance(axis, str) and axis not in numbers]:
            raise JaxfrkError(f"The kernel reads {unknown[0]!r}, but the fit's axes are {', '.join(columns)}.")
        if count > len(columns) and len({*columns[:2]} & {*part.axes}) == 1:
            raise JaxfrkError(f"Around the globe a kernel must read {columns[0]!r} and {columns[1]!r} together.")
        chosen = dict.fromkeys(k for axis in part.axes for k in (numbers[axis] if isinstance(axis, str) else [axis]))
        return replaced(numbered(replaced(part, axes=None)), axes=tuple(chosen))

    return numbered(kernel)


def _units(points: np.ndarray, axes: Axes) -> list[np.ndarray]:
    """Return the unit of each axis: one for all of space; its own extent; and for the last, one that evens the gaps.

    On the sphere, only the axes of the map share the first.
    """
    timed, spherical = axes.timed, axes.manifold.spherical
    extent = np.ptp(np.quantile(points, [0.05, 0.95], axis=0), axis=0) / 3
    extent, space = np.where(extent > 0, extent, np.ptp(points, axis=0)), slice(-1 if timed else None)
    alike, space = np.where(extent > 0, extent, 1), slice(_map_axes(axes)) if spherical else space
    alike[space] = extent[space].max() or 1
    found = [alike] if spherical else [alike, np.where(extent > 1e-9 * alike, extent, alike)]
    places, layers = points[label_sites(points[:, :-1])[0], :-1] if len(alike) > 1 else points, np.unique(points[:, -1])
    if timed and len(places) > 1 and len(layers) > 1:
        crowd = max(len(places) * len(layers) / len(points), 1) ** (1 / (2 if spherical else places.shape[1]))
        step = np.median(np.diff(layers)) / ((_gap(places / alike[None, :-1], 1) + 1e-4) * crowd)
        found += [np.append(alike[:-1], step)] * (len(points) > 5 * len(layers))
    return [x for k, x in enumerate(found) if all(np.ptp(np.log(x / y)) > math.log(_UNLIKE) for y in found[:k])]


def _map_axes(axes: Axes) -> int:
    """Return how many axes a longitude and a latitude have become."""
    return 2 + isinstance(axes.manifold, Sphere)


def _gap(points: np.ndarray, rank: int) -> float:
    """Return the typical distance to a point's neighbour of this rank."""
    from scipy.spatial import KDTree  # slow to import

    probes = evenly_chosen(points, _PROBES)
    distances = KDTree(points, balanced_tree=False).query(probes, [min(rank + 1, len(points))])[0]
    return float(np.median(distances))
