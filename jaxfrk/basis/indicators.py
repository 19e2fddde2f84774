"""One function for each of some sites."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.geometry.boxes import Boxes
from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.linalg.arrays import like
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.static import Constant


class Indicators(AbstractBasis):
    """Each is 1 at its own site and 0 elsewhere. Their coefficients are a ξ that lasts through time."""

    sites: Constant = eqx.field(static=True)
    space: AbstractManifold = eqx.field(static=True)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.sites.array),)

    @property
    def width(self) -> int:
        return 1

    @property
    def manifold(self) -> AbstractManifold:
        return self.space

    def __call__(self, point: Float[Array, " d"]) -> Row:
        same = jnp.all(like(self.sites.array, point) == point[None], axis=1)
        return jnp.argmax(same).astype(jnp.int32)[None], jnp.any(same).astype(point.dtype)[None]

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        return Shortfall.of(self(point)[1][0])

    def supports(self) -> Boxes:
        places = np.asarray(self.space.embed(self.sites.array))
        margin = 1e-7 * np.ptp(places, axis=0).max() or 1e-9 * np.abs(places).max() or 1e-9
        return places - margin, places + margin

    def pattern(self) -> Pattern:
        return Pattern(np.arange(self.size), np.arange(self.size), self.size)

    def centres(self) -> NDArray[np.floating]:
        return self.sites.array


class Outposts(Indicators):
    """The whole field at a few sites far from the others, where the rest of a basis does not reach."""

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        own = self(point)[1]
        return Shortfall(0 * own, own[0])


def without_outposts(basis: AbstractBasis) -> AbstractBasis:
    """Return the part of a basis that covers the other sites."""
    return basis.parts[0] if isinstance(basis, Concatenated) and isinstance(basis.parts[-1], Outposts) else basis
