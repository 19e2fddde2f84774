"""The covariance of a correlated fine-scale term."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean, Sphere
from jaxfrk.linalg.arrays import AnyArray, namespace
from jaxfrk.linalg.static import replaced
from jaxfrk.linalg.symmetric import exponential, squared, traceless

_ALIKE = 3.0  # the most that two metrics may differ in shape, for one search to serve both
_SMOOTHNESSES = np.array([0.5, 1.5, 2.5])


class Scales(eqx.Module):
    """A sum of Matérn fields, each with its own variance, smoothness and rotated metric.

    A scale mixes the smoothnesses 1/2, 3/2 and 5/2, with weights that are parameters. Its metric is exp(S) / range, for
    a symmetric S with no trace. On the sphere it measures chords. If it is `timed`, the last coordinate is a time.

    Attributes:
        logit_smoothness: The log odds of 1/2 and of 5/2, against 3/2.
        shape: S, in an orthonormal basis: contrasts of the axes, and then their pairs.
        units: What each Euclidean coordinate is divided by. It is not estimated.
        search: The metrics by which neighbours are chosen. They stay, so that the likelihood is smooth.
        axes: How many coordinates it reads, if further ones are the covariates of a basis.
    """

    log_variance: Float[AnyArray, " scales"]
    logit_smoothness: Float[AnyArray, "scales 2"]
    log_range: Float[AnyArray, " scales"]
    shape: Float[AnyArray, "scales q"]
    units: Float[AnyArray, " d"]
    search: Float[AnyArray, "scales d d"]
    manifold: AbstractManifold = eqx.field(static=True)
    timed: bool = eqx.field(static=True)
    axes: int | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        variance: ArrayLike,
        range: ArrayLike,
        units: ArrayLike,
        smoothness: ArrayLike = 1.2,
        *,
        manifold: AbstractManifold | None = None,
        timed: bool = False,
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
        self.shape = xp.zeros((len(odds), d * (d + 1) // 2 - 1), odds.dtype)
        self.search = self.metrics()

    def embed(self, coords: Float[AnyArray, "n axes"]) -> Float[AnyArray, "n d"]:
        """Return Euclidean coordinates, in `units`."""
        coords = coords[:, : self.axes]
        xp, axes = namespace(coords, self.units), 2 if self.manifold.spherical else coords.shape[1]
        points = xp.concatenate([self.manifold.embed(coords[:, :axes]), coords[:, axes:]], axis=1)
        if points.shape[1] != len(self.units):
            raise ValueError(f"The scales have {len(self.units)} units, but the points {points.shape[1]} axes.")
        return points / self.units[None]

    def metrics(self) -> Float[AnyArray, "scales d d"]:
        """Return the matrices that map a difference of embedded points to one of length distance / range."""
        xp, d = namespace(self.shape, self.log_range), len(self.units)
        logs = xp.sum(self.shape[:, :, None, None] * traceless(d).astype(self.shape.dtype)[None], 1)
        return exponential(logs) * xp.exp(-self.log_range)[:, None, None]

    def variances(self) -> Float[AnyArray, "scales 3"]:
        """Return the variance of each smoothness."""
        xp, logits = namespace(self.logit_smoothness, self.log_variance), self.logit_smoothness
        odds = xp.exp(xp.stack([logits[:, 0], 0 * logits[:, 0], logits[:, 1]], axis=1))
        return odds * (xp.exp(self.log_variance) / odds.sum(axis=1))[:, None]

    def searching(self) -> Self:
        """Return, on the host, a copy that chooses neighbours by its present metrics."""
        metrics = np.array(self.metrics())
        for own in metrics[1:]:
            own[:] = metrics[np.argmax(np.linalg.cond(own @ np.linalg.inv(metrics)) < _ALIKE)]
        return replaced(self, search=metrics)

    def parameters(self) -> dict[str, AnyArray]:
        """Return the leaves that a fit estimates."""
        return {name: getattr(self, name) for name in ("log_variance", "logit_smoothness", "log_range", "shape")}

    def spread(self) -> dict[str, np.ndarray]:
        """Return, for each of those, the standard deviation of a weak penalty around its starting value."""
        d = len(self.units)
        shape = np.full(self.shape.shape, 0.35)  # the data hold few independent patches of a coarse scale
        shape[0] = 0.7
        if isinstance(self.manifold, Sphere):  # around the globe, only the polar axis can differ from the others
            shape[:, np.arange(shape.shape[1]) != 1] = 0.05
        if d > 2 and not self.manifold.spherical:
            shape[:, 1] = 1.5  # a depth is often unlike the map
        if self.timed:
            shape[:, d - 2] = 2.5
        spreads: dict[str, Any] = {"log_variance": 2.5, "logit_smoothness": 2.5, "log_range": 1.5, "shape": shape}
        return {name: np.broadcast_to(spreads[name], leaf.shape) for name, leaf in self.parameters().items()}

    def describe(self) -> dict[str, Array]:
        """Return the parameters by name. A tilt is the sine by which the grain turns two axes together."""
        variances, gram, (first, second) = (
            self.variances(),
            squared(self.metrics()),
            np.triu_indices(len(self.units), 1),
        )
        total, lengths = variances.sum(axis=1, keepdims=True), gram.diagonal(0, 1, 2) ** -0.5
        smoothness = (variances * _SMOOTHNESSES.astype(gram.dtype)[None]).sum(axis=1, keepdims=True) / total
        tilts = -(gram * lengths[:, None] * lengths[:, :, None])[:, first, second]
        names = ["variance", "smoothness", *(f"range, axis {i + 1}" for i in range(len(self.units)))]
        names += [f"tilt, axes {i + 1} and {j + 1}" for i, j in zip(first, second, strict=True)]
        values = namespace(gram).concatenate([total, smoothness, lengths * self.units[None], tilts], axis=1)
        return {f"scale {k}: {name}": x for k, row in enumerate(values, 1) for name, x in zip(names, row, strict=True)}
