"""A sum of fields and effects, each of which reads its own coordinates. A covariate is one more of those."""

import contextlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.wrappers import AbstractWrapper
from jaxfrk.geometry.boxes import Boxes
from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.static import Constant

_TICKS = 2**26  # across the boxes
_SPARSEST_TABLE = 5  # places for each pair


class Term(AbstractWrapper):
    """A basis on the coordinates from `start` up to `stop`, times any coordinate `factor` less its `centre`.

    Attributes:
        only: A coordinate and a value, such as the number of a variable. Where they differ, the term is zero.
    """

    basis: AbstractBasis
    start: int = eqx.field(static=True)
    stop: int = eqx.field(static=True)
    factor: int | None = eqx.field(static=True, default=None)
    centre: Float[AnyArray, ""] | None = None
    only: tuple[int, int] | None = eqx.field(static=True, default=None)

    @property
    def manifold(self) -> AbstractManifold:
        return self.basis.manifold

    def __call__(self, point: Float[Array, " d"]) -> Row:
        index, value = self.basis(point[self.start : self.stop])
        return index, value * self._times(point)

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        variance, coverage = self.basis.shortfall(point[self.start : self.stop])
        return Shortfall(variance * self._times(point) ** 2, coverage)

    def _times(self, point: Array) -> Any:
        times = 1 if self.factor is None or self.centre is None else point[self.factor] - self.centre
        return times if self.only is None else times * (point[self.only[0]] == self.only[1]).astype(point.dtype)


class Additive(Concatenated):
    """The first term is a field, which reads all the coordinates of a place and says how far the model reaches.

    The boxes are in units of that field's extent, so that maps of one shape share their programs.

    Attributes:
        apart: Whether the solver takes the first term by itself, and all the others after it.
    """

    parts: tuple[Term, ...]
    apart: bool = eqx.field(static=True)

    def __init__(self, parts: Sequence[Term], apart: bool = False):
        """Join terms, outside any JAX transformation."""
        self.parts, self.apart = tuple(parts), apart
        (origin, extent), boxes = self._frame(), []
        for part in self.parts:
            placed = part.compact and self.compact
            whole = np.array([0.0, 1.0] if placed else [-np.inf, np.inf])
            box = np.tile(whole[:, None, None], (1, part.size, len(origin)))
            if placed:  # a term without a time lasts through all of it
                axes = (own := np.array(part.supports())).shape[2]
                box[:, :, :axes] = np.round((own - origin[:axes]) / extent[:axes] * _TICKS) / _TICKS + 0.0
            boxes.append(box)
        self.boxes = Constant(np.concatenate(boxes, axis=1))

    @property
    def compact(self) -> bool:
        return self.parts[0].compact

    @property
    def manifold(self) -> AbstractManifold:
        return self.parts[0].manifold

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        variances, coverages = zip(*(part.shortfall(point) for part in self._held()), strict=True)
        return Shortfall(jnp.concatenate(variances), coverages[0])

    def supports(self) -> Boxes:
        lower, upper = self.boxes.array.copy()
        if self.apart:
            lower[self.parts[0].size :], upper[self.parts[0].size :] = -np.inf, np.inf
            return lower[:, :-1], upper[:, :-1]
        return lower, upper

    def pattern(self) -> Pattern:
        """Look pairs up by colours, if those of the terms serve. They do for effects and for like lattices."""
        found, own = super().pattern(), [part.pattern().colour for part in self.parts]
        colours = [np.arange(part.size) if x is None else x for part, x in zip(self.parts, own, strict=True)]
        starts = np.cumsum([0, *(each.max(initial=-1) + 1 for each in colours)])
        if starts[-1] * self.size <= _SPARSEST_TABLE * len(found.rows):
            with contextlib.suppress(ValueError):
                colour = np.concatenate([each + start for each, start in zip(colours, starts, strict=False)])
                return Pattern(np.asarray(found.rows), np.asarray(found.columns), self.size, colour)
        return found

    def among_supports(self, points: np.ndarray) -> np.ndarray:
        origin, extent = self._frame()
        found = (self.parts[0].basis.among_supports(points[:, : self.parts[0].stop]) - origin) / extent
        return found[:, :-1] if self.apart else found

    def _frame(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.compact:
            return np.zeros(1), np.ones(1)
        corners = np.concatenate(self.parts[0].supports())
        corners = corners[np.isfinite(corners).all(axis=1)]
        return corners.min(axis=0), np.ptp(corners, axis=0)


def first_field(basis: AbstractBasis) -> AbstractBasis:
    """Return a basis without any further terms."""
    return basis.parts[0].basis if isinstance(basis, Additive) else basis


def places_in(basis: AbstractBasis, coords: Any) -> Any:
    """Return coordinates without those that are covariates."""
    return coords[:, : basis.parts[0].stop] if isinstance(basis, Additive) else coords
