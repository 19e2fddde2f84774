"""Learning a local scale from leave-one-out residuals, and keeping it if they need it.

The residuals of close neighbours are correlated even in a stationary field. So a row is judged by a scale that counts
neither it nor its nearest few.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from jaxfrk.basis.effects.additive import places_in
from jaxfrk.encoding.frame import Frame
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.fitting.outliers import is_gross, largest_usual
from jaxfrk.geometry.manifolds import AbstractManifold, Metric
from jaxfrk.geometry.ordering import inverse_order
from jaxfrk.geometry.search import FEWEST_POINTS
from jaxfrk.geometry.sites import label_sites, typical_spacing
from jaxfrk.inference.loop import Estimate
from jaxfrk.kernels.abstract import Kernel
from jaxfrk.kernels.scales import Scales
from jaxfrk.kernels.variables import AbstractVariables, JointKernel
from jaxfrk.kernels.varying import Varying
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.axes import Axes
from jaxfrk.models.data import Data
from jaxfrk.models.left_out import LeftOut
from jaxfrk.models.local import POOLS, Level, LocalScale

_FEWEST_ROWS = 100
_MOST_POOLS, _LEVELS, _COARSER = 2**16, 3, 4
_UNCOUNTED = 5  # rows: one itself, and its nearest
_PROBES, _SCREENED = 8000, 2000  # rows
_CEILING = 1.5  # times the variance of the process at a row that is left out
_REACH = 3  # times the distance within which nine rows in ten have their pools
_GRAIN = 0.4  # times that within which one row in ten has them: about the gap between pools
_NEEDED = 5.0, 0.01  # the gain in log-likelihood, in all and for each row
_STEPS = 12
_APART = 10  # times the extent of the sites, between two variables


def with_local_scale(estimate: Estimate, data: Data, frame: Frame) -> Estimate:
    """Give a fit to Gaussian data a local scale, if its points call for one."""
    model = estimate.model
    if model.family is not None or data.points < _FEWEST_ROWS or isinstance(frame.manifold, Metric):
        return estimate
    left_out = estimate.left_out or model.condition(data, estimate.posterior).left_out()
    residuals = _Residuals.of(model, data, left_out)
    local, places = None, places_in(model.basis, residuals.coords)
    if len(residuals.row) >= _FEWEST_ROWS:
        manifold, metric = _metric(model, places, frame)
        local = _learnt(residuals, manifold, np.pad(metric, [(0, 0), (0, data.coords.shape[1] - places.shape[1])]))
    return replaced(estimate, model=replaced(model, local=local), left_out=left_out)


def scaled_variances(model: AbstractModel, data: Data, left_out: LeftOut, chosen: np.ndarray) -> np.ndarray:
    """Return the variances of some rows' residuals, under any local scale that does not count the row."""
    total = left_out.variance + left_out.error
    if (local := model.local) is not None:
        residuals, known = _Residuals.of(model, data, left_out), int(local.levels[0].count.sum())  # before any update
        points, asked = local.place(residuals.coords), np.flatnonzero(np.isin(residuals.row, chosen))
        pools = _Pools(points[:known], residuals.size[:known])
        for part in np.array_split(asked, 1 + len(asked) // 2**15):
            features = local.features(points[part], pools.without(points[part]))[0]
            total[residuals.row[part]] *= 1 + residuals.share[part] * np.expm1(features @ local.slopes)
    return total[chosen]


@dataclasses.dataclass(frozen=True)
class _Residuals:
    """The standardised residuals of the points that have one. `share` is the part of each variance that scales."""

    row: np.ndarray
    coords: np.ndarray
    value: np.ndarray
    share: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, model: AbstractModel, data: Data, left_out: LeftOut) -> "_Residuals":
        row = np.flatnonzero(np.isfinite(left_out.mean[: data.points]))
        variance, total = left_out.variance[row], (left_out.variance + left_out.error)[row]
        estimated = model.noise.log_error is not None and (data.source is None or np.asarray(data.source)[row] >= 0)
        value = (np.asarray(data.response) - left_out.mean)[row] / np.sqrt(total)
        value = np.where(is_gross(value), largest_usual(value), value)  # one wrong row says nothing of its surroundings
        coords, share = np.asarray(data.places, float)[row], np.where(estimated, 1, variance / total)
        return cls(row, coords, value, share, variance)

    @property
    def size(self) -> np.ndarray:
        return np.abs(self.value)


class _Pools:
    """Runs of rows in the order of a k-d tree, at each level."""

    def __init__(self, points: np.ndarray, size: np.ndarray):
        from scipy.spatial import KDTree  # slow to import

        first = -(-len(points) // _MOST_POOLS)  # rows in the smallest pools, which need no finer leaves
        self.points, self.size = points, size / size.mean()
        self.tree = KDTree(points, max(first // 4, 2), compact_nodes=False)
        rank = inverse_order(self.tree.indices)
        lengths = (first * _COARSER**level for level in range(_LEVELS))
        self.members = [rank // length for length in lengths if len(points) >= 2 * POOLS * length]

    def levels(self, ceiling: np.ndarray) -> Iterator[Level]:
        for member in self.members:
            count = np.bincount(member).astype(float)
            *axes, top = (np.bincount(member, column) / count for column in (*self.points.T, ceiling))
            probes = (centres := np.column_stack(axes))[:: 1 + len(count) // 100]
            farthest = type(self.tree)(centres, balanced_tree=False).query(probes, [POOLS + 1])[0]
            reach = _REACH * np.quantile(farthest, 0.9) or np.ptp(centres, axis=0).max() / POOLS
            grain = _GRAIN * np.quantile(farthest, 0.1) * (len(self.points) > FEWEST_POINTS)
            yield Level(centres, count, np.bincount(member, self.size), top, float(reach), float(grain))

    def without(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        rows = self.tree.query(points, _UNCOUNTED)[1]
        return ((member[rows], self.size[rows]) for member in self.members)


def _learnt(residuals: _Residuals, manifold: AbstractManifold, metric: np.ndarray) -> LocalScale | None:
    blank = LocalScale(manifold, np.zeros(metric.shape[1]), np.eye(metric.shape[1]), (), np.zeros(0))
    blank = dataclasses.replace(blank, origin=blank.place(residuals.coords[:1])[0], metric=metric)
    points = blank.place(residuals.coords)
    if not _clustered(points, residuals.size):
        return None
    pools, ceiling = _Pools(points, residuals.size), _CEILING * residuals.variance
    local = dataclasses.replace(blank, levels=tuple(pools.levels(ceiling + 1e-12 * ceiling.mean() + 1e-30)))
    probes = np.argsort(pools.members[0], kind="stable")[:: -(-len(points) // _PROBES)]
    features = local.features(points[probes], pools.without(points[probes]))[0]
    squares, share = residuals.value[probes] ** 2, residuals.share[probes]
    (slopes, value), even = _regressed(features, squares, share), _regressed(features[:, :1], squares, share)[1]
    return dataclasses.replace(local, slopes=slopes) if value - even > _NEEDED[0] + _NEEDED[1] * len(probes) else None


def _clustered(points: np.ndarray, size: np.ndarray) -> bool:
    """Say, more quickly than learning would, whether large residuals may lie together."""
    from scipy.spatial import KDTree  # slow to import

    if len(points) > _SCREENED:
        return True
    near = KDTree(points, balanced_tree=False).query(points, _UNCOUNTED + POOLS)[1][:, _UNCOUNTED:]
    own, around = size - size.mean(), size[near].mean(axis=1) - size.mean()
    return bool(own @ around > 2 * own.std() * np.linalg.norm(around))


def _regressed(features: np.ndarray, squares: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, float]:
    """Maximise the normal likelihood, with a standard normal prior on slopes that are not negative, by scoring."""

    def value(slopes: np.ndarray) -> float:
        variance = 1 + share * np.expm1(features @ slopes)
        return -float(np.sum(np.log(variance) + squares / variance) + slopes @ slopes) / 2

    slopes, lowest = np.zeros(features.shape[1]), np.r_[-np.inf, np.zeros(features.shape[1] - 1)]
    best = value(slopes)
    for _ in range(_STEPS):
        part = share * np.exp(features @ slopes)
        design = features * (part / (variance := 1 - share + part))[:, None]
        gradient = (squares / variance - 1) @ design / 2 - slopes
        free = (slopes > lowest) | (gradient > 0)
        step = np.linalg.solve((design * free).T @ (design * free) / 2 + np.eye(len(free)), gradient * free)
        trials = (np.maximum(slopes + step / max(np.abs(step).max(), 1) / 2**k, lowest) for k in range(6))
        found = next(((x, gained) for x in trials if (gained := value(x)) > best + 1e-3), None)
        if found is None:
            break
        slopes, best = found
    return slopes, best


def _metric(model: AbstractModel, coords: np.ndarray, frame: Frame) -> tuple[AbstractManifold, np.ndarray]:
    """Return the metric in which pools are near. Several variables lie far apart, so that each has its own pools."""
    kernel = model.kernel if isinstance(model, Vecchia) else None
    manifold = model.axes.manifold if isinstance(model, Vecchia) else frame.manifold
    if not isinstance(kernel, AbstractVariables):
        return _metric_of_places(kernel.kernel if isinstance(kernel, Varying) else kernel, manifold, coords, frame)
    own = kernel.kernel if isinstance(kernel, JointKernel) else kernel.fields()[0]
    manifold, metric = _metric_of_places(own, manifold, coords[:, :-1], frame)
    extent = np.ptp(Axes(manifold).embed(coords[:, :-1]) @ metric.T, axis=0).sum()
    return manifold, scipy.linalg.block_diag(metric, _APART * extent)


def _metric_of_places(
    kernel: Kernel | None, own: AbstractManifold, coords: np.ndarray, frame: Frame
) -> tuple[AbstractManifold, np.ndarray]:
    """Return that of the field's slopes if a kernel has one. Otherwise a step in time counts as one between places."""
    if isinstance(kernel, Scales) and kernel.axes is None:
        metrics, units = np.asarray(kernel.metrics(), float), np.asarray(kernel.units, float)
        gram = np.einsum("k,kij,kjl->il", np.exp(kernel.log_variance - np.max(kernel.log_variance)), metrics, metrics)
        return own, np.linalg.cholesky(gram).T / units[None]
    manifold, embed = frame.manifold, Axes(frame.manifold).embed
    if frame.clock is None:
        return manifold, np.eye(embed(coords[:1]).shape[1])
    places, times = embed(coords[label_sites(coords[:, :-1])[0], :-1]), np.unique(coords[:, -1])
    crowd = max(len(places) * len(times) / len(coords), 1) ** (1 / (coords.shape[1] - 1))
    gap = typical_spacing(places, coords.shape[1] - 1) * crowd
    return manifold, np.diag([*np.full(places.shape[1], 1 / gap), 1 / np.median(np.diff(times))])
