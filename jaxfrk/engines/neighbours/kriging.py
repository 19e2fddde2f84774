"""Kriging new points from the sites around them. Points that use the same sites share one factorisation."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.engines.neighbours.covariance import Covariance, Rows, gather
from jaxfrk.engines.neighbours.neighbourhoods import Neighbourhoods
from jaxfrk.geometry.ordering import inverse_order
from jaxfrk.geometry.search import distinct_rows
from jaxfrk.linalg.arrays import AnyArray, is_tracing, matmul
from jaxfrk.linalg.decompositions import whitened_rows
from jaxfrk.linalg.loops import Loop, chunk_of

_SHARING = 4, 16, 64  # points that share one of the sites around a cell


class Kriged(NamedTuple):
    """For each point, what the sites' columns predict of its own, and the variance of ξ that remains."""

    columns: Float[AnyArray, "n c"]
    variance: Float[AnyArray, " n"]


class KrigingPlan(NamedTuple):
    """New points in groups that share their sites. It serves any parameters and any measurements at those.

    Attributes:
        near: The ranks of the sites of each group.
        places: Where each point lies among the groups.
    """

    near: Int[AnyArray, "groups m"]
    groups: Rows
    places: Int[np.ndarray, " n"]

    @classmethod
    def of(
        cls, search: Neighbourhoods, new: Rows, count: int, among: Any, by_cell: bool, shared: tuple[Any, ...]
    ) -> Self:
        """Give each point `count` of the first `among` sites: those around it or, `by_cell`, around its cell.

        While it searches, the program for arguments of `kriged` like the `shared` ones is compiled.
        """
        targets = search.mapped(new.points)
        targets = search.cell_centres(targets, count, among) if by_cell else targets
        if not by_cell or is_tracing(shared, new, targets):
            members = np.arange(len(new.label))[:, None]
            group_cell = places = members[:, 0]
        else:
            distinct, cell = distinct_rows(np.concatenate(targets, axis=1))
            targets, (members, group_cell, places) = [x[distinct] for x in targets], _grouped(np.asarray(cell))
        blank = cls(np.empty((len(members), count), np.int32), new.at(members), places)
        _krige.prepare(shared, blank[:2], blank._chunk)
        return blank._replace(near=search.around(targets, count, among)[group_cell])

    def kriged(self, covariance: Covariance, rows: Rows, columns: AnyArray) -> Kriged:
        """Krige the columns of the sites."""
        found = _krige((covariance, rows, columns), self[:2], self._chunk)[1]
        return Kriged._make(array.reshape(self.groups.label.size, *array.shape[2:])[self.places] for array in found)

    @property
    def _chunk(self) -> int:
        return chunk_of(self.near.shape[1] * (self.near.shape[1] + self.groups.label.shape[1]))


def variances_of(covariance: Covariance, rows: Rows) -> Any:
    """Return the variance of ξ at each row, before any data."""
    return _variances((covariance,), rows, chunk_of(len(covariance.kernel.values)))[1]


@Loop
def _variances(covariance: Covariance, rows: Rows) -> tuple[None, Array]:
    return None, covariance.variances(rows)


def _grouped(cell: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the points of each cell into groups of one size.

    Returns:
        The points in each group, padded with −1; the cell of each group; and where each point lies among the groups.
    """
    counts = np.bincount(cell)
    size = next((size for size in _SHARING if 2 * size > counts.mean()), _SHARING[-1])
    groups, order = -(-counts // size), np.argsort(cell)
    skipped = size * (groups.cumsum() - groups) - (counts.cumsum() - counts)
    places = inverse_order(order) + skipped[cell]
    members = np.full(groups.sum() * size, -1, np.int32)
    members[places] = np.arange(len(cell))
    return members.reshape(-1, size), np.repeat(np.arange(len(counts)), groups), places


def krige_group(covariance: Covariance, rows: Rows, columns: AnyArray, near: Int[Array, " m"], new: Rows) -> Kriged:
    """Krige new points from one factorisation of the sites whose ranks are `near`. A rank of −1 only pads."""
    sites, known = rows.at(near), jnp.where(near[:, None] < 0, 0, gather(columns, near))
    whitened = whitened_rows(covariance.within(sites), jnp.concatenate([covariance.between(new, sites), known.T]))
    across, prior = whitened[: len(new.label)], covariance.variances(new)
    variance = jnp.maximum(prior - jnp.sum(across**2, axis=1), covariance.jitter * prior)
    return Kriged(matmul(across, whitened[len(new.label) :].T), variance)


@Loop
def _krige(covariance: Covariance, rows: Rows, columns: Array, items: tuple[Array, Rows]) -> tuple[None, Kriged]:
    return None, jax.vmap(functools.partial(krige_group, covariance, rows, columns))(*items)
