"""From the sums over blocks to the posterior of the trend's β and of any basis's η.

A block knows nothing of what lies beyond its few neighbours. Summed over a great many near blocks, a small error in
each can swamp the trend, as can a covariate that acts otherwise at short range than across the map. The first sites
of the order lie far apart and are free of both. So the trend of all the rows is compared with theirs (Hausman, 1978),
and in any direction in which the two differ by far more than chance, the near rows lose their weight.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.engines.neighbours.likelihood import Totals
from jaxfrk.linalg.arrays import AnyArray, is_traced, matmul, namespace, nonsingular, product
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import eigh, inverse_cholesky
from jaxfrk.linalg.static import replaced
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.abstract import AbstractPrior, dense_precision

BEYOND_CHANCE = 16.0  # the square of a difference, in its standard errors


class Solved(NamedTuple):
    """The posterior, with a dense `covariance`, and the log-likelihood.

    Attributes:
        at_posterior: At the posterior's β, which is the best one unless the far-apart sites overrule it.
        at_start: At the model's own β.
        least_squares_covariance: That of the best β.
        restriction: What integrating β out would add to the log-likelihood, up to a constant.
    """

    posterior: Posterior
    at_posterior: Float[AnyArray, ""]
    at_start: Float[AnyArray, ""]
    least_squares_covariance: Float[AnyArray, "p p"]
    restriction: Float[AnyArray, ""]

    def around(self, start: Float[AnyArray, " p"]) -> "Solved":
        """Add the β from which the residuals were taken, and drop the columns of zeros that pad the trend.

        On the host β keeps the digits of that start, whatever the precision of the work.
        """
        whole, p = self.posterior, len(start)
        beta = start + whole.beta[:p]
        beta = beta if isinstance(beta, np.ndarray) else beta.astype(whole.beta.dtype)
        posterior = replaced(whole, beta=beta, beta_covariance=whole.beta_covariance[:p, :p], gain=whole.gain[:, :p])
        return self._replace(posterior=posterior, least_squares_covariance=self.least_squares_covariance[:p, :p])


def solve_trend(prior: AbstractPrior, totals: Totals, guarded: bool) -> Solved:
    """Integrate η out, and fit β by generalised least squares. If `guarded`, the far-apart sites may overrule that.

    β is padded, and measured from its start.
    """
    solved = _solve_trend(prior, totals, guarded)
    return solved if is_traced(solved) else jax.tree.map(np.asarray, solved)


def prepare_trend(prior: AbstractPrior, columns: Float[AnyArray, "sites c"]) -> None:
    """Begin to compile what `solve_trend` will need for these columns."""
    c, zero = columns.shape[1], np.zeros((), columns.dtype)
    square = np.zeros((c, c), zero.dtype)
    _solve_trend.prepare(prior, Totals(square, square, zero, zero), False)


def second_moments(posterior: Posterior, restricted: Any) -> Float[AnyArray, "c c"]:
    """Return M, such that the log-likelihood changes by −Σ M ∘ (the change of V'D⁻¹V) / 2.

    It is the expected square of (−η, −β, 1), for a posterior from a start of β = 0. The spread of β counts if
    `restricted` is 1.
    """
    xp, p = namespace(posterior, restricted), len(posterior.beta)
    mean = xp.concatenate([-posterior.mean, -posterior.beta, xp.ones(1)])
    by_beta = xp.concatenate([posterior.gain, -xp.eye(p + 1, p)])
    spread = restricted * product(product(by_beta, posterior.beta_covariance), by_beta.T)
    return (xp.outer(mean, mean) + spread + xp.pad(posterior.covariance, (0, p + 1))).astype(posterior.beta.dtype)


@program("guarded", light=True)
def _solve_trend(prior: AbstractPrior, totals: Totals, guarded: bool) -> Solved:
    r, log_det = prior.size, totals.log_det
    precision = dense_precision(prior) if r else totals.square[:0, :0]

    def without_basis(square: Array) -> tuple[Array, Array, Array]:
        root = inverse_cholesky(square[:r, :r] + precision)
        whitened = matmul(root, square[:r, r:])
        return square[r:, r:] - matmul(whitened.T, whitened), matmul(root.T, whitened), root

    square, slopes, root = without_basis(jnp.asarray(totals.square))
    log_det += 2 * jnp.sum(jnp.log(jnp.diagonal(inverse_cholesky(precision)) / jnp.diagonal(root))) if r else 0
    # In these units the best β has unit variance, and lies at `best` from the start.
    units = inverse_cholesky(nonsingular(square[:-1, :-1]))
    best, covariance = matmul(units, square[:-1, -1]), matmul(units.T, units)
    moved, added = 0 * best, 0 * covariance
    if guarded:
        moved, added = _towards_far_sites(without_basis(jnp.asarray(totals.far_square))[0], units, best)
    shift, gain = matmul(best + moved, units), slopes[:, :-1]
    mean, beta_covariance = slopes[:, -1] - matmul(gain, shift), covariance + matmul(matmul(units.T, added), units)
    at_start = -(totals.count * math.log(2 * math.pi) + log_det + square[-1, -1]) / 2
    posterior = Posterior(shift, beta_covariance, mean, gain, matmul(root.T, root), None)
    return Solved(
        posterior,
        at_start + jnp.sum(best**2 - moved**2) / 2,
        at_start,
        covariance,
        jnp.sum(jnp.log(jnp.diagonal(units))),
    )


def _towards_far_sites(far_square: Array, units: Array, best: Array) -> tuple[Array, Array]:
    """Return how far β moves from the best, and what that adds to its covariance, in those units.

    In each direction the far-apart sites hold some share of the information. The estimate of the others is given an
    error of its own, whose variance is whatever their disagreement exceeds chance by.
    """
    information = matmul(matmul(units, far_square[:-1, :-1]), units.T)
    shares, directions = eigh(information)
    pull = matmul(matmul(units, far_square[:-1, -1]) - matmul(information, best), directions)
    least = jnp.finfo(shares.dtype).eps ** 0.5
    comparable = (shares > least) & (shares < 1 - least)
    shares = jnp.where(comparable, shares, 0.5)
    excess = jnp.where(comparable, jnp.maximum(pull**2 / (shares * (1 - shares)) - BEYOND_CHANCE, 0), 0)
    trust = excess / (1 + excess)
    return matmul(directions, trust * pull / shares), matmul(
        directions * (trust * (1 / shares - 1))[None], directions.T
    )
