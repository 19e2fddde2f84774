"""The default kernel: a sum of Matérn fields of different ranges."""

import functools
import operator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean, Sphere
from jaxfrk.kernels.abstract import ChosenAxes, Kernel, as_axes
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.kernels.stationary import differences, root_of
from jaxfrk.linalg.arrays import AnyArray, matmul, namespace, product, without_gradient
from jaxfrk.linalg.decompositions import eigh, inverse_cholesky
from jaxfrk.linalg.static import replaced
from jaxfrk.linalg.symmetric import exponential, squared, traceless

_ALIKE = 3.0  # the most that two metrics may differ in shape, for one search to serve both
_MOST_ROTATED = 4  # axes
_NEGLIGIBLE = -15.0  # the log of a share of the variance that a summary leaves out
_SMOOTHNESSES = np.array([0.5, 1.5, 2.5])


class Scales(Kernel):
    """A sum of Matérn fields, each with its own variance, smoothness and rotated metric.

    A scale mixes the smoothnesses 1/2, 3/2 and 5/2, with weights that are parameters. Its metric is exp(S) / range, for
    a symmetric S with no trace. On the sphere it measures chords. If it is `timed`, the last axis is a time. With
    more than four axes the metric is not rotated.

    Attributes:
        logit_smoothness: The log odds of 1/2 and of 5/2, against 3/2.
        shape: S, in an orthonormal basis: contrasts of the axes, and then their pairs.
        units: What each Euclidean coordinate is divided by. It is not estimated.
        search: The metrics by which neighbours are chosen. They are not estimated, so the likelihood is smooth.
    """

    log_variance: Float[AnyArray, " scales"]
    logit_smoothness: Float[AnyArray, "scales 2"]
    log_range: Float[AnyArray, " scales"]
    shape: Float[AnyArray, "scales q"]
    units: Float[AnyArray, " d"]
    search: Float[AnyArray, "scales d d"]
    manifold: AbstractManifold = eqx.field(static=True)
    timed: bool = eqx.field(static=True)

    def __init__(
        self,
        variance: ArrayLike,
        range: ArrayLike,
        units: ArrayLike,
        smoothness: ArrayLike = 1.2,
        *,
        manifold: AbstractManifold | None = None,
        timed: bool = False,
        axes: ChosenAxes = None,
    ):
        """Start from scales that are isotropic in `units`, of which the sphere has three and then any of time.

        `variance`, `range` and the mean `smoothness`, between 0.5 and 2.5, have one value or one for each scale.
        """
        xp = namespace(variance, range, units, smoothness)
        variance, range, smoothness = xp.broadcast_arrays(
            *(xp.atleast_1d(x) * 1.0 for x in (variance, range, smoothness))
        )
        self.units, self.manifold, self.timed = xp.atleast_1d(xp.asarray(units)) * 1.0, manifold or Euclidean(), timed
        share = xp.clip((xp.asarray(smoothness) - 0.5) / 2, 1e-6, 1 - 1e-6)
        odds, d = xp.log(share / (1 - share)), len(self.units)
        self.log_variance, self.log_range = xp.log(variance), xp.log(range)
        self.logit_smoothness = xp.stack([-odds, odds], axis=1) - xp.log(2.0)
        self.shape = xp.zeros((len(odds), len(_pairs(d)) - 1), odds.dtype)
        self.search, self.axes = without_gradient(self.metrics()), as_axes(axes)

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        return self.flat().kernel()(a, b)

    def search_spaces(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        if points.shape[1] != len(self.units):
            raise ValueError(f"The scales have {len(self.units)} units, but the points {points.shape[1]} axes.")
        return [product(points, (metric / self.units[None]).T) for metric in self.search]

    def flat(self) -> FlatKernel:
        xp, (first, second), variances = namespace(self), np.transpose(_pairs(len(self.units))), self.variances()
        units = without_gradient(self.units)
        counted = np.where(first == second, 1, 2).astype(variances.dtype) / (units[first] * units[second])
        weights = squared(self.metrics())[:, first, second] * counted[None]
        powers = xp.stack([variances.sum(axis=1), variances[:, 1:].sum(axis=1), variances[:, 2] / 3], axis=1)
        blank = _blank(*weights.shape, self.axes)
        return replaced(blank, values=xp.concatenate([powers.ravel(), weights.ravel()]))

    def with_lasting_scale(self, duration: float) -> Self:
        """Add a copy of the first scale with half its variance, and a range in time of a `duration`."""
        d, halved = len(self.units), self.log_variance - np.log(2) * (np.arange(len(self.log_range)) == 0)
        stretch, shape = np.log(duration / self.units[-1]) - self.log_range[0], self.shape[:1].copy()
        shape[0, d - 2] += stretch * ((d - 1) / d) ** 0.5
        added = {"log_variance": halved[:1], "logit_smoothness": self.logit_smoothness[:1], "shape": shape}
        added |= {"log_range": self.log_range[:1] + stretch / d}
        own = vars(self) | {"log_variance": halved}
        return replaced(self, **{name: np.concatenate([x, own[name]]) for name, x in added.items()}).searching()

    def each(self) -> list[Self]:
        """Return each scale as a kernel of its own."""
        per_scale = "log_variance", "logit_smoothness", "log_range", "shape", "search"
        return [
            replaced(self, **{name: getattr(self, name)[k : k + 1] for name in per_scale})
            for k in range(len(self.log_range))
        ]

    def terms(self) -> dict[str, Kernel]:
        least = self.log_variance.max() + _NEGLIGIBLE
        return {f"scale {k}": scale for k, scale in enumerate(self.each(), 1) if scale.log_variance[0] > least}

    @property
    def title(self) -> str:
        return f"{len(self.log_range)} Matérn scale{'s' * (len(self.log_range) > 1)}"

    def metrics(self) -> Float[AnyArray, "scales d d"]:
        """Return the matrices that map a difference of points, in `units`, to one of length distance / range."""
        xp, d = namespace(self.shape, self.log_range), len(self.units)
        logs = xp.sum(
            self.shape[:, :, None, None] * traceless(d)[: self.shape.shape[1]].astype(self.shape.dtype)[None], 1
        )
        return exponential(logs) * xp.exp(-self.log_range)[:, None, None]

    def variances(self) -> Float[AnyArray, "scales 3"]:
        """Return the variance of each smoothness."""
        xp, logits = namespace(self.logit_smoothness, self.log_variance), self.logit_smoothness
        odds = xp.exp(xp.stack([logits[:, 0], 0 * logits[:, 0], logits[:, 1]], axis=1))
        return odds * (xp.exp(self.log_variance) / odds.sum(axis=1))[:, None]

    def searching(self) -> Self:
        """Return a copy that chooses neighbours by its present metrics. Those of like shapes share one search."""
        xp, metrics = namespace(self), list(self.metrics())
        for k, own in enumerate(metrics[1:], 1):
            for earlier in metrics[k - 1 :: -1]:
                metrics[k] = xp.where(_distortion(own, earlier) < _ALIKE, earlier, metrics[k])
        return replaced(self, search=xp.stack(metrics))

    def spread(self) -> Self:
        d = len(self.units)
        shape = np.full(self.shape.shape, 0.35)  # the data hold few independent patches of a coarse scale
        shape[0] = 0.7
        if isinstance(self.manifold, Sphere):  # around the globe, only the polar axis can differ from the others
            shape[:, np.arange(shape.shape[1]) != 1] = 0.05
        if d > _MOST_ROTATED:  # many axes are rarely of one kind
            shape[:] = 1.5
        if d > 2 and not self.manifold.spherical:
            shape[:, 1] = 1.5  # a depth is often unlike the map
        if self.manifold.spherical:
            shape[:, 1 + isinstance(self.manifold, Sphere) : d - 1] = 2.5  # a depth has other units than the map
        if self.timed:
            shape[:, d - 2] = 2.5
        spreads: dict[str, Any] = {"log_variance": 2.5, "logit_smoothness": 2.5, "log_range": 1.5, "shape": shape}
        spreads |= {"units": 0.0, "search": 0.0}
        return replaced(self, **{name: np.broadcast_to(x, getattr(self, name).shape) for name, x in spreads.items()})

    def describe(self) -> dict[str, Any]:
        """Return the parameters by name. A tilt is the sine by which the grain turns two axes together."""
        variances, gram, d = self.variances(), squared(self.metrics()), len(self.units)
        first, second = np.triu_indices(d if d <= _MOST_ROTATED else 0, 1)
        total, lengths = variances.sum(axis=1, keepdims=True), gram.diagonal(0, 1, 2) ** -0.5
        smoothness = (variances * _SMOOTHNESSES.astype(gram.dtype)[None]).sum(axis=1, keepdims=True) / total
        tilts = -(gram * lengths[:, None] * lengths[:, :, None])[:, first, second]
        names = ["variance", "smoothness", *(f"range, axis {i + 1}" for i in range(d))]
        names += [f"tilt, axes {i + 1} and {j + 1}" for i, j in zip(first, second, strict=True)]
        ranges = lengths * without_gradient(self.units)[None]
        values = namespace(gram).concatenate([total, smoothness, ranges, tilts], axis=1)
        return {f"scale {k}: {name}": x for k, row in enumerate(values, 1) for name, x in zip(names, row, strict=True)}


class _Unrolled(Kernel):
    """The same sum with every parameter as a number of its own, so that a compiler can work on many pairs at once.

    Attributes:
        powers: For each scale, what multiplies e⁻ʰ, h e⁻ʰ and h² e⁻ʰ.
        weights: For each scale, what multiplies the product of the steps along each pair of axes, in h².
    """

    powers: tuple[tuple[Any, ...], ...]
    weights: tuple[tuple[Any, ...], ...]

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        steps, covariances = differences(a, b), []
        products = [steps[i] * steps[j] for i, j in _pairs(len(steps))]
        for (constant, linear, quadratic), weights in zip(self.powers, self.weights, strict=True):
            h = root_of(functools.reduce(operator.add, (x * y for x, y in zip(weights, products, strict=True))))
            covariances.append(jnp.exp(-h) * (constant + h * (linear + h * quadratic)))
        return functools.reduce(operator.add, covariances)


def _distortion(metric: Float[AnyArray, "d d"], other: Float[AnyArray, "d d"]) -> Any:
    """Return how many times more one symmetric metric stretches some direction than another, beside the `other`."""
    if namespace(metric, other) is np:
        return np.linalg.cond(metric @ np.linalg.inv(other))
    ratio = matmul(metric, matmul((root := inverse_cholesky(other)).T, root))
    squares = eigh(matmul(ratio.T, ratio))[0]
    return jnp.sqrt(squares[-1] / squares[0])


@functools.cache
def _blank(scales: int, pairs: int, axes: tuple[int | str, ...] | None) -> FlatKernel:
    return FlatKernel.of(_Unrolled(((0.0,) * 3,) * scales, ((0.0,) * pairs,) * scales, axes=axes))


def _pairs(axes: int) -> list[tuple[int, int]]:
    """Return the pairs of axes that a metric couples, each with itself too."""
    return [(i, j) for i in range(axes) for j in range(i, axes) if i == j or axes <= _MOST_ROTATED]
