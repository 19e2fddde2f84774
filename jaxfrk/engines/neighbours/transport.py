"""A map from standard normal variables to the field at the sites, under which its posterior is nearly standard normal.

The tiles are drawn in turn. Each has its prior given its neighbours, which follows the parameters, times a fixed
Gaussian message from its own rows and all the later ones. The messages are those that the stand-ins give at the fitted
parameters. Where rows tell little this is the non-centred form of the field, and where they tell much the centred one.
The map is exact whatever the messages are. They only decide how well a sampler mixes.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.covariance import gather
from jaxfrk.engines.neighbours.exact import covariance_of
from jaxfrk.engines.neighbours.sites import summed_by
from jaxfrk.linalg.arrays import AnyArray, einsum, matmul
from jaxfrk.linalg.decompositions import inverse_cholesky

_DENSE_SITES = 2048  # at the start of the order, whose messages come from one dense posterior


class Transport(NamedTuple):
    """With u for the field in a block and t for it in the tile, a message's log-density has the slope h − Ωu in t.

    Attributes:
        blocks: In an order in which each comes after its neighbours.
        precision: Ω.
        pull: h, for each column of the sites in place of the residual.
    """

    blocks: Int[AnyArray, "k m"]
    precision: Float[AnyArray, "k tile m"]
    pull: Float[AnyArray, "k tile c"]

    @classmethod
    def of(cls, given: ByNeighbours) -> Self:
        """Work out the messages on the host, from a fitted model given its stand-ins."""
        tile, blocks, count = given.model.tile, np.asarray(given.blocks), int(given.sites.count)
        blocks = blocks[np.argsort(np.where(blocks < 0, count, blocks)[:, -tile:].min(axis=1))]
        weight, columns = 1 / given.sites.rows.error[:count], np.asarray(given.sites.columns[:count], float)
        own = np.where(blocks[:, -tile:] < 0, 0, weight[blocks[:, -tile:]])
        precision = own[:, :, None] * np.eye(tile, blocks.shape[1], blocks.shape[1] - tile)[None]
        pull = own[:, :, None] * columns[blocks[:, -tile:]]

        # Each later site counts as one more row at the nearest of the first.
        first = min(count, _DENSE_SITES)
        pool = np.arange(count) if first == count else np.asarray(given.search.nearest_among(np.int32(first)))[:count]
        pooled = summed_by(pool, weight[:, None] * np.column_stack([columns, np.ones(count)]), first)
        prior = covariance_of(given.covariance, given.sites.head(first)[0])
        gain = scipy.linalg.solve(prior + np.diag(1 / pooled[:, -1]), prior, assume_a="pos").T
        posterior, means = gain / pooled[None, :, -1], gain @ (pooled[:, :-1] / pooled[:, -1:])
        for k in np.flatnonzero(blocks.max(axis=1) < first):
            used, size = blocks[k] >= 0, int(np.sum(blocks[k, -tile:] >= 0))
            before, after = (_last_rows(x[np.ix_(blocks[k, used], blocks[k, used])], size) for x in (prior, posterior))
            values, vectors = np.linalg.eigh(((change := after - before)[:, -size:] + change[:, -size:].T) / 2)
            change[:, -size:] = vectors * np.maximum(values, 0) @ vectors.T  # which only rounding could undo
            precision[k][np.ix_(used[-tile:], used)], pull[k, used[-tile:]] = change, after @ means[blocks[k, used]]
        return cls(blocks, precision, pull)

    def field(
        self, weights: Float[Array, "k tile m"], mixing: Float[Array, " c"], white: Float[Array, " sites"]
    ) -> tuple[Float[Array, " sites"], Array]:
        """Return the field, and the log of its prior density times the Jacobian, up to a constant.

        Args:
            weights: Those that `whiten` gives the blocks under the present parameters, with no errors.
            mixing: The combination of the columns that the field has to explain.
            white: One standard normal variable for each site.
        """
        tile, blocks = weights.shape[1], jnp.asarray(self.blocks)
        own, is_padding = weights[:, :, -tile:], blocks[:, -tile:] < 0
        rows = matmul(own.mT, weights) + self.precision
        root = inverse_cholesky(rows[:, :, -tile:] + is_padding[:, :, None] * jnp.eye(tile, dtype=rows.dtype)[None])
        shocks = einsum("kab,kb->ka", root, matmul(self.pull, mixing)) + gather(white, blocks[:, -tile:]) * ~is_padding
        fresh, slopes = einsum("kab,ka->kb", root, shocks), matmul(root.mT, matmul(root, rows[:, :, :-tile]))

        def step(field: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
            places, fresh, slopes = block
            return field.at[places[-tile:]].add(fresh - jnp.sum(slopes * field[places[:-tile]][None], axis=1)), None

        places = jnp.where(blocks < 0, len(white), blocks)  # one more value, which stays zero
        field = jax.lax.scan(step, jnp.zeros(len(white) + 1, white.dtype), (places, fresh, slopes))[0]
        logs = jnp.log(jnp.diagonal(root, 0, 1, 2) * (jnp.diagonal(own, 0, 1, 2) + is_padding))
        return field[:-1], jnp.sum(logs) - jnp.sum(einsum("kam,km->ka", weights, field[places]) ** 2) / 2


def _last_rows(covariance: np.ndarray, count: int) -> np.ndarray:
    """Return the rows of the precision that belong to the last few sites."""
    return np.linalg.solve(covariance, np.eye(len(covariance), count, count - len(covariance))).T
