"""The objective of a model with neighbours: the gradient and Fisher information of its blocks (Guinness, 2021)."""

import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.engines.neighbours.blocks import Kernel, Rows, chunk_size, combined
from jaxfrk.engines.neighbours.likelihood import Reduced, Totals, solved
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.inference.objective import AbstractObjective, Evaluation, adjustment
from jaxfrk.linalg.arrays import AnyArray, einsum, matmul, namespace
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.platforms import in_chunks
from jaxfrk.linalg.sharding import over_shards, pad_rows, shard_count
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.abstract import dense_precision

_NOISE_SPREAD = 5.0  # wide, so that the nugget can fall to rounding level
_TOUCHING = 0.1  # of the root of the precision: a distance that counts as zero


class Scores(NamedTuple):
    """Sums over blocks: the totals, half the derivative of their square and that of log|D|, and the information.

    The derivatives are in the variances and the upper triangle of the square metric of each scale, and then the noise.
    """

    totals: Totals
    by_square: Float[AnyArray, "k c c"]
    by_log_det: Float[AnyArray, " k"]
    information: Float[AnyArray, "k k"]


class Sampled(NamedTuple):
    """Some blocks.

    Attributes:
        blocks: Those, or their scores at the one point where the objective is evaluated next.
        reduced: Without its rows.
        share: The part of all the sites that they are.
    """

    blocks: Rows | Scores
    reduced: Reduced
    share: Float[AnyArray, ""]

    @classmethod
    def of(cls, reduced: Reduced, index: Any) -> Self:
        """Gather them."""
        blocks = reduced.rows.blocks(index)
        share = ((blocks.label[:, -1] >= 0).sum() / reduced.used).astype(blocks.points.dtype)
        return cls(blocks, reduced._replace(rows=None), share)  # type: ignore[arg-type]


class VecchiaObjective(AbstractObjective):
    """x holds the parameters of the scales, the noise and the prior, and β is profiled out.

    The penalty includes what integrating β out would add, so that by default this is the restricted likelihood.

    Attributes:
        slack: A factor on the tolerance.
    """

    start: Vecchia
    sampled: Sampled
    spread: Float[Array, " k"]
    penalty: Float[Array, ""]
    slack: Any
    well_informed: ClassVar[bool] = True

    def __init__(self, plan: Any, start: Vecchia, data: Data | Sampled, penalty: Any, slack: float = 1.0):
        if isinstance(data, Data):
            data = Sampled.of(Reduced.of(start.scales, start.beta, data), plan)
        spreads = jax.tree.leaves(
            (start.scales.spread(), [_NOISE_SPREAD for _ in jax.tree.leaves(start.noise)], start.prior.spread())
        )
        self.start, self.sampled, xp = start, data, namespace(penalty, spreads)
        self.spread = xp.concatenate([xp.ravel(each) for each in spreads]).astype(data.share.dtype)
        self.penalty, self.slack = xp.asarray(penalty, data.share.dtype), np.asarray(slack, data.share.dtype)

    @property
    def leeway(self) -> Array | float:
        return self.slack * super().leeway

    @property
    def rows(self) -> Array | int:
        return jnp.round(self.sampled.share * self.sampled.reduced.used).astype(self.spread.dtype)

    def model(self, x: Float[Array, " k"]) -> Any:
        origin, rebuild = ravel_pytree((self.start.scales.parameters(), self.start.noise, self.start.prior))
        scales, noise, prior = rebuild((origin + x).astype(origin.dtype))
        return replaced(self.start, scales=replaced(self.start.scales, **scales), noise=noise, prior=prior)

    def cost(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        return super().cost(x) - self.penalty * adjustment(self.start.scales.parameters(), x)

    def unnamed(self) -> np.ndarray:
        """Mark one of the two weights behind each smoothness."""
        marks = {name: np.zeros(leaf.shape, bool) for name, leaf in self.start.scales.parameters().items()}
        marks["logit_smoothness"][:, 0] = True
        return np.concatenate([each.ravel() for each in jax.tree.leaves(marks)])

    def __call__(self, x: Float[Array, " k"], start: None = None) -> Evaluation:
        def natural(x: Array) -> tuple[Array, Kernel]:
            kernel = Kernel.of((model := self.model(x)).scales, model.noise)
            upper = kernel.gram[:, *np.triu_indices(kernel.gram.shape[1])]
            return jnp.append(jnp.concatenate([kernel.variances, upper], axis=1), kernel.noise), kernel

        slopes, kernel = jax.jacfwd(natural, has_aux=True)(x)
        totals, by_square, by_log_det, information = (
            blocks if isinstance(blocks := self.sampled.blocks, Scores) else scored(self.start.basis, kernel, blocks)
        )

        def likelihood(x: Array, totals: Totals) -> tuple[Array, tuple[Array, Posterior]]:
            model = self.model(x)
            totals = totals.with_repeats(self.sampled.reduced, model.noise.error, self.sampled.share)
            posterior, best, _ = solved(model.prior, model.beta, totals)
            restricting = -jnp.sum(jnp.log(jnp.diagonal(inverse_cholesky(posterior.beta_covariance))))
            return best + self.penalty * restricting, (best, posterior)

        (value, (best, posterior)), (direct, pull) = jax.value_and_grad(likelihood, (0, 1), has_aux=True)(x, totals)
        gradient = jnp.sum(by_square * (pull.square + pull.square.T)[None], axis=(1, 2)) + pull.log_det * by_log_det
        repeats = jnp.zeros_like(by_log_det).at[-1].set(self.sampled.share * self.sampled.reduced.repeats / 2)
        information += jnp.diag(repeats / kernel.noise[1] ** 2)
        information = matmul(slopes.T, matmul(information, slopes)) + self._of_prior(x, posterior)
        return Evaluation(
            value=value - self.cost(x),
            gradient=direct + matmul(gradient, slopes) - jax.grad(self.cost)(x),
            information=information + jnp.diag(self.penalty / self.spread**2),
            log_likelihood=best,
            posterior=posterior,
        )

    def _of_prior(self, x: Float[Array, " k"], posterior: Posterior) -> Float[Array, "k k"] | float:
        """Return the Fisher information of the prior's parameters."""
        if not (own := ravel_pytree(self.start.prior)[0].size):
            return 0.0
        precision = jax.jit(lambda tail: dense_precision(self.model(x.at[-own:].set(tail)).prior))
        root = inverse_cholesky(precision(x[-own:]))
        learnt = einsum("ab,bck->kac", matmul(root.T, root) - posterior.covariance, jax.jacfwd(precision)(x[-own:]))
        return jnp.pad(einsum("jab,kba->jk", learnt, learnt) / 2, (len(x) - own, 0))


@program(crowded=True)
def scored(basis: AbstractBasis, kernel: Kernel, blocks: Rows) -> Scores:
    """Sum over blocks."""

    def chunk(blocks: Rows) -> Scores:
        last, whitened, moved, g = jax.vmap(functools.partial(_scored, basis, kernel))(blocks)
        weight = (blocks.label[:, -1] >= 0).astype(g.dtype)
        weighted = g * weight[:, None, None]
        information = einsum("bmj,bmk->jk", weighted, g) - einsum("bj,bk->jk", weighted[:, -1], g[:, -1]) / 2
        by_square = -einsum("bjc,be->jce", moved, whitened * weight[:, None])
        return Scores(Totals.of(whitened, last, weight), by_square, weighted[:, -1].sum(axis=0), information)

    def share(blocks: Rows) -> tuple[Scores, None]:
        def chunked(size: int) -> Scores:
            own = jax.tree.map(lambda x: pad_rows(x, -len(x) % size).reshape(-1, size, *x.shape[1:]), blocks)
            own = own._replace(label=own.label - 1)
            if len(own.label) == 1:
                return chunk(jax.tree.map(lambda leaf: leaf[0], own))
            return jax.tree.map(lambda parts: parts.sum(axis=0), lax.map(chunk, own))

        return in_chunks(chunked, len(blocks.label), chunk_size(blocks.label.shape[1])), None

    blocks = blocks._replace(label=blocks.label + 1)  # so that zeros pad
    return (over_shards(share, blocks) if shard_count() > 1 else share(blocks))[0]


def _scored(basis: AbstractBasis, kernel: Kernel, block: Rows) -> tuple[Array, Array, Array, Array]:
    """For one block, return the last entry of u, u'V, minus its derivatives, and g = L⁻¹ (∂C/∂θ) u."""
    root, real = inverse_cholesky(kernel.covariance(block)), block.label >= 0
    u, points, columns = jnp.where(real, root[-1], 0), block.points, []
    first, second = np.triu_indices(points.shape[1])
    squares = points[:, first] * points[:, second]
    moments = u[:, None] * jnp.column_stack([jnp.ones_like(u), points, squares])
    for v, h in zip(kernel.variances, kernel.distances(block, block), strict=True):
        decay = jnp.exp(-h)
        powers = jnp.stack([jnp.sum(decay * h**k * u[None], axis=1) / max(2 * k - 1, 1) for k in range(3)], axis=1)
        # Sums of ∂C/∂h² times products of differences expand into products with a few columns.
        slope = (
            -decay
            * (jnp.where(h > _TOUCHING * jnp.finfo(h.dtype).eps ** 0.5, v[0] / h, 0) + v[1] + v[2] * (1 + h) / 3)
            / 2
        )
        total, linear, square = jnp.split(matmul(slope, moments), [1, 1 + points.shape[1]], axis=1)
        by_gram = squares * total - points[:, first] * linear[:, second] - points[:, second] * linear[:, first] + square
        columns += [
            jnp.cumsum(powers, axis=1) + kernel.jitter * u[:, None],
            by_gram * np.where(first == second, 1, 2).astype(u.dtype)[None],
        ]
    g = matmul(root, real[:, None] * jnp.column_stack([*columns, block.fine * u, block.error * u]))
    sums = combined(basis, block, jnp.column_stack([u, matmul(root.T, g) - u[:, None] * g[-1:] / 2]))
    return root[-1, -1], sums[0], sums[1:], g
