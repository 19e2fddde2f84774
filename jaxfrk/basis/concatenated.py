"""Several bases as one."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall
from jaxfrk.basis.warped import find_warped
from jaxfrk.geometry.boxes import Boxes, overlapping
from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.static import Constant


class Concatenated(AbstractBasis):
    """Several bases joined into one, with the functions of each part in turn.

    Which functions of different parts overlap is settled here, so no gradient reaches a compact part's leaves.
    """

    parts: tuple[AbstractBasis, ...]
    boxes: Constant = eqx.field(static=True)

    def __init__(self, parts: Sequence[AbstractBasis]):
        """Join bases, outside any JAX transformation. The compact ones must share a manifold."""
        self.parts = tuple(parts)
        if not self.parts or len({part.manifold for part in self.parts if part.compact}) > 1:
            raise ValueError("Concatenate one or more bases on one manifold.")
        if any(part.compact and find_warped(part) is not None for part in self.parts):
            raise ValueError("A warped part would overlap the others anywhere. Warp the concatenated basis instead.")
        boxes = [np.array(part.supports()) for part in self.parts]
        axes = max(box.shape[2] for box in boxes)
        self.boxes = Constant(np.concatenate([np.broadcast_to(box, (*box.shape[:2], axes)) for box in boxes], axis=1))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size for part in self.parts for size in part.sizes)

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    @property
    def manifold(self) -> AbstractManifold:
        return max(self.parts, key=lambda part: (part.compact, part.manifold.spherical)).manifold

    def __call__(self, point: Float[Array, " d"]) -> Row:
        rows = [part(point) for part in self._held()]
        index = [index + start for (index, _), start in zip(rows, self._starts(), strict=False)]
        return jnp.concatenate(index), jnp.concatenate([value for _, value in rows])

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        variances, coverages = zip(*(part.shortfall(point) for part in self._held()), strict=True)
        return Shortfall(jnp.concatenate(variances), jnp.max(jnp.stack(coverages)))

    def supports(self) -> Boxes:
        return self.boxes.array[0], self.boxes.array[1]

    def pattern(self) -> Pattern:
        starts, pairs = self._starts(), []
        boxes = list(zip(*(np.split(corners, starts[1:-1]) for corners in self.boxes.array), strict=True))
        for a, b in itertools.combinations_with_replacement(range(len(self.parts)), 2):
            own = self.parts[a].pattern() if a == b else None
            rows, columns = overlapping(boxes[a], boxes[b]) if own is None else (own.rows, own.columns)
            pairs.append(np.array([rows + starts[a], columns + starts[b]]))
        rows, columns = np.hstack(pairs)
        return Pattern.of(rows, columns, self.size)

    def centres(self) -> NDArray[np.floating] | None:
        centres = [centres for part in self.parts if (centres := part.centres()) is not None]
        return np.concatenate(centres) if len(centres) == len(self.parts) else None

    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(part.size for part in self.parts)]

    def _held(self) -> list[AbstractBasis]:
        return [jax.lax.stop_gradient(part) if part.compact else part for part in self.parts]
