"""The predictive process."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, check_axes, whole_row
from jaxfrk.basis.shapes import shape_of
from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean
from jaxfrk.linalg.arrays import like, matmul, namespace
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import Constant

_JITTER = 1e5  # machine epsilons on the diagonal, but at most the square root of one


class PredictiveProcess(AbstractBasis):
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

    def __call__(self, point: Float[Array, " d"]) -> Row:
        check_axes(point, self.knots.array.shape[1])
        knots, profile, scale = like(self.knots.array, point), shape_of(self.shape).profile, jnp.exp(self.log_range)
        among, eps = profile(self.space.distance(knots[:, None], knots[None]) / scale), jnp.finfo(knots.dtype).eps
        whitening = inverse_cholesky(among + min(_JITTER * eps, eps**0.5) * jnp.eye(len(knots), dtype=among.dtype))
        return whole_row(matmul(whitening, profile(self.space.distance(point[None], knots) / scale)))

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        missed, knots = jnp.maximum(1 - jnp.sum(self(point)[1] ** 2), 0), like(self.knots.array, point)
        nearest, across = self.space.distance(point[None], knots).min(), self.space.distance(knots[:1], knots).max()
        return Shortfall(missed[None], jnp.clip(2 - 3 * nearest / across, 0, 1))
