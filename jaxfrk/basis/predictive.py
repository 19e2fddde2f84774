"""Gaussian processes that are kriged from knots: the predictive process, and its multi-resolution form."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, check_axes, whole_row
from jaxfrk.basis.shapes import shape_of
from jaxfrk.geometry.boxes import Boxes
from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean
from jaxfrk.geometry.placement import nested_knots
from jaxfrk.linalg.arrays import like, matmul, namespace
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.static import Constant

_PROBES = 1024  # knots, from which the reach is judged
_JITTER = 1e5  # machine epsilons on the diagonal, but at most the square root of one


class AbstractKriged(AbstractBasis):
    """φ(s) = L⁻¹c(knots, s), where LL' = c(knots, knots) and c is a correlation function.

    With an `Independent` prior this is the process with that correlation, kriged from the knots. Predictions
    add the variance 1 − |φ(s)|² that it misses, so with the data's sites as knots they are exact kriging.
    """

    log_range: Float[Array, ""]
    shape: str | Callable[[Array], Array] = eqx.field(static=True)
    knots: Constant = eqx.field(static=True)
    space: AbstractManifold = eqx.field(static=True)

    def __init__(
        self,
        shape: str | Callable[[Array], Array],
        knots: ArrayLike,
        range: ArrayLike,
        manifold: AbstractManifold | None = None,
    ):
        """Take a positive-definite shape, as in `Radial`, r × d distinct knots, and the shape's scale."""
        if shape_of(shape) and shape in ("bisquare", "thin_plate"):
            raise ValueError(f"The shape {shape!r} is no correlation function. Use 'exponential' or 'matern32'.")
        xp = namespace(range)
        self.log_range, self.shape = xp.asarray(xp.log(range)), shape
        self.knots, self.space = Constant(np.array(knots, float)), manifold or Euclidean()

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.knots.array),)

    @property
    def manifold(self) -> AbstractManifold:
        return self.space

    def _whitening(self, knots: Float[Array, "*sets k d"]) -> Float[Array, "*sets k k"]:
        among, eps = self._correlation(knots[..., None, :], knots[..., None, :, :]), jnp.finfo(knots.dtype).eps
        eye = jnp.broadcast_to(jnp.eye(among.shape[-1], dtype=among.dtype), among.shape)
        return inverse_cholesky(among + min(_JITTER * eps, eps**0.5) * eye)

    def _correlation(self, a: Array, b: Array) -> Array:
        return shape_of(self.shape).profile(self.space.distance(a, b) / jnp.exp(self.log_range))

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        missed, knots = jnp.maximum(1 - jnp.sum(self(point)[1] ** 2), 0), like(self.knots.array, point)
        knots = knots[:: 1 + len(knots) // _PROBES]
        nearest, across = self.space.distance(point[None], knots).min(), self.space.distance(knots[:1], knots).max()
        return Shortfall(missed[None], jnp.clip(2 - 3 * nearest / across, 0, 1))


class PredictiveProcess(AbstractKriged):
    """The basis of the predictive process, in which every point is kriged from all the knots."""

    def __call__(self, point: Float[Array, " d"]) -> Row:
        check_axes(point, self.knots.array.shape[1])
        knots = like(self.knots.array, point)
        return whole_row(matmul(self._whitening(knots), self._correlation(point[None], knots)))


class MultiResolution(AbstractKriged):
    """The multi-resolution approximation (Katzfuss, 2017). Space is halved again and again, and each region has knots.

    A region's functions krige what those of the regions around it leave over. That equals kriging each point from the
    knots of all the regions that hold it, from the largest down.

    Attributes:
        knots: As many for each region, level by level: the halves of region k are 2k + 1 and 2k + 2.
        cuts: For each region that has halves, the axis and the place of its cut, in Euclidean coordinates.
    """

    cuts: Constant = eqx.field(static=True)

    def __init__(
        self,
        shape: str | Callable[[Array], Array],
        sites: ArrayLike,
        range: ArrayLike,
        manifold: AbstractManifold | None = None,
        *,
        levels: int,
        knots: int,
    ):
        """Take a shape and its scale as `PredictiveProcess` does. Each region gets `knots` of these distinct sites."""
        points, space = np.array(sites, float), manifold or Euclidean()
        if min(levels, knots) < 1 or len(points) < knots * (2**levels - 1):
            raise ValueError(f"{levels} levels of {knots} knots need {knots * (2**levels - 1):,} sites.")
        chosen, cuts = nested_knots(np.asarray(space.embed(points)), levels, knots)
        super().__init__(shape, points[chosen], range, space)
        self.cuts = Constant(cuts)

    @property
    def width(self) -> int:
        return self._paths().shape[1]

    def __call__(self, point: Float[Array, " d"]) -> Row:
        check_axes(point, self.knots.array.shape[1])
        cuts, place, region = like(self.cuts.array, point), self.space.embed(point), jnp.zeros((), jnp.int32)
        for _ in range(len(cuts).bit_length()):
            region = 2 * region + 1 + (place[cuts[region, 0].astype(jnp.int32)] > cuts[region, 1])
        paths, leaf = jnp.asarray(self._paths()), region - len(cuts)
        knots = like(self.knots.array, point)[paths]
        return paths[leaf], matmul(self._whitening(knots)[leaf], self._correlation(point[None], knots[leaf]))

    def supports(self) -> Boxes:
        places = np.asarray(self.space.embed(self.knots.array))
        boxes = np.tile([places.min(axis=0), places.max(axis=0)], (2 * len(self.cuts.array) + 1, 1, 1))
        for region, (axis, cut) in enumerate(self.cuts.array):
            boxes[2 * region + 1 : 2 * region + 3] = boxes[region]
            boxes[2 * region + 1, 1, int(axis)] = boxes[2 * region + 2, 0, int(axis)] = cut
        lower, upper = boxes.repeat(self.size // len(boxes), axis=0).swapaxes(0, 1)
        return lower, upper

    def pattern(self) -> Pattern:
        first, second = np.triu_indices(self.width)
        return Pattern.of(self._paths()[:, first].ravel(), self._paths()[:, second].ravel(), self.size)

    def _paths(self) -> np.ndarray:
        """Return, for each smallest region, the functions of all that hold it."""
        leaves = len(self.cuts.array) + 1
        regions = ((leaves + np.arange(leaves))[:, None] >> np.arange(leaves.bit_length())[::-1]) - 1
        count = self.size // (2 * leaves - 1)
        return (regions[:, :, None] * count + np.arange(count)).reshape(leaves, -1).astype(np.int32)
