"""The full-scale model: a basis, or none, beside a nearest-neighbour process."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis, Shortfall
from jaxfrk.basis.effects.additive import first_field
from jaxfrk.basis.empty import Empty
from jaxfrk.engines.neighbours.blocks import Kernel, Rows, Whitened, matern, whiten
from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.kriging import Errors, Kriging, box_coverage, drawn_errors, summed_variances
from jaxfrk.engines.neighbours.likelihood import Ordered, Reduced, Solved, Totals, solved
from jaxfrk.engines.neighbours.scales import Scales
from jaxfrk.features import NONSTATIONARY, Feature, Scope
from jaxfrk.linalg.arrays import matmul, namespace, product
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import Constant
from jaxfrk.models.abstract import AbstractModel, Expected
from jaxfrk.models.axes import Axes
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data
from jaxfrk.models.draws import labelled_noise
from jaxfrk.models.fields import FieldCovariance, basis_covariance
from jaxfrk.models.local import LocalScale
from jaxfrk.models.noise import Noise
from jaxfrk.models.posterior import Posterior
from jaxfrk.models.shortfall import missed_variance
from jaxfrk.models.targets import Moments, Points, Regions
from jaxfrk.priors.abstract import AbstractPrior, by_resolution
from jaxfrk.priors.independent import Independent

MOST_NEIGHBOURS = 500


class Vecchia(AbstractModel):
    """Z(s) = x(s)'β + φ(s)'η + ξ(s) + ε, where ξ has the covariance of `scales`, plus any white part in `noise`.

    The sites are ordered from coarse to fine, and ξ + ε at each is conditioned on some earlier `neighbours`.
    """

    scales: Scales
    noise: Noise
    beta: Float[Array, " p"]
    basis: AbstractBasis
    prior: AbstractPrior
    neighbours: int = eqx.field(static=True)
    local: LocalScale | None = eqx.field(static=True, default=None, kw_only=True)
    engine: ClassVar[type[Conditioned]] = ByNeighbours
    family: ClassVar[None] = None  # type: ignore[misc]
    solver: ClassVar[str] = "dense"  # type: ignore[misc]
    correlated: ClassVar[bool] = True
    scope: ClassVar[Scope] = Scope.all_but(
        "A fine-scale term with `neighbours`",
        *NONSTATIONARY,
        *(Feature.FAMILY, Feature.FOOTPRINTS, Feature.DATASETS, Feature.VARIABLES, Feature.CONDITIONAL),
        *(Feature.DYNAMICS, Feature.BAUS, Feature.OWN_METRIC, Feature.EM, Feature.NUTS, Feature.CENSORED),
        remedy="Pass neighbours=0 and any basis but 'none', or leave that out.",
    )

    def __init__(
        self,
        scales: Scales,
        noise: Noise,
        beta: ArrayLike | None = None,
        *,
        neighbours: int = 23,
        smooth: tuple[AbstractBasis, AbstractPrior] | None = None,
    ):
        """Assemble a model. `smooth` is a basis of up to some hundred functions, and its prior."""
        self.scales, self.noise, self.neighbours, xp = scales, noise, int(neighbours), namespace(beta)
        self.beta = xp.atleast_1d(xp.asarray(() if beta is None else beta)) * 1.0
        self.basis, self.prior = smooth or (Empty(), Independent([], np.ones(0, self.beta.dtype)))
        if neighbours < 1 or self.basis.size != self.prior.size or np.ndim(noise.log_error):  # type: ignore[arg-type]
            raise ValueError("It needs at least one neighbour, a prior of the basis's size, and one error variance.")

    @property
    def form(self) -> str:
        return "a covariance in space and time"

    @property
    def extent(self) -> str:
        return " and ".join([super().extent] * bool(self.basis.size) + [f"a field of {self.neighbours} neighbours"])

    def describe(self) -> dict[str, Float[Array, ""]]:
        return self.noise.describe() | self.scales.describe() | by_resolution(self.prior)

    def plan(self, data: Data | None = None, reduced: Reduced | None = None) -> Any:
        """Return each site's block."""
        assert data is not None
        if isinstance(data, Ordered) and data.neighbours.array.shape == (len(data.coords), self.neighbours + 1):
            return data.neighbours.array
        return (reduced or Reduced.of(self.scales, self.beta, data)).blocks(self.scales, self.neighbours)

    def prepared(self, data: Data) -> Data:
        fields: dict[str, Any] = vars(data) | {"neighbours": Constant(self.plan(data))}
        return Ordered(**fields)

    def shapes(self, data: Data, posterior: Posterior) -> Expected:
        r, scales, count = self.basis.size, self.scales, len(self.scales.log_variance)
        d = scales.embed(data.coords[:1]).shape[1]
        if not 0 < self.neighbours <= MOST_NEIGHBOURS:
            raise ValueError("it has an impossible number of neighbours")
        own = [(scales.search, (count, d, d)), (scales.metrics(), (count, d, d)), (scales.variances(), (count, 3))]
        return [(posterior.gain, (r, len(self.beta))), (posterior.covariance, (r, r)), *own]

    def whitened(self, reduced: Reduced, index: Any) -> Whitened:
        """Regress each site on the others of its block."""
        return Whitened(
            index, *whiten(self.basis, Kernel.of(self.scales, self.noise), reduced.rows, index, index.shape[1])
        )

    def conditioned(self, data: Data, reduced: Reduced | None = None, whitened: Whitened | None = None) -> Solved:
        """Return the posterior of β and η, and the likelihood. The sites may be at hand, and whitened."""
        reduced, kernel = reduced or Reduced.of(self.scales, self.beta, data), Kernel.of(self.scales, self.noise)
        columns, weights = (
            whitened[1:] if whitened else whiten(self.basis, kernel, reduced.rows, self.plan(data, reduced))
        )
        totals = Totals.of(columns, weights[:, -1], (reduced.rows.label >= 0).astype(weights.dtype))
        return solved(self.prior, self.beta, totals.with_repeats(reduced, kernel.noise[1]))

    def kriging(self, data: Data, reduced: Reduced | None = None) -> Kriging:
        """Return what predicts from this data."""
        reduced = reduced or Reduced.of(self.scales, self.beta, data)
        return Kriging(self.basis, self.scales, Kernel.of(self.scales, self.noise), reduced, self.neighbours)

    def kriged(self, kriging: Kriging, where: Points | Regions, posterior: Posterior) -> Moments:
        """Do what `predict` does, with its preparations at hand."""
        rows = kriging.at(points := where.points if isinstance(where, Regions) else where)
        (mean, loading, variance), beyond = self._moments(kriging, rows, posterior), self._beyond(points)
        coverage, xp = (
            box_coverage(self.scales, kriging.reduced.rows.coords, points.coords),
            namespace(loading, posterior, self.beta),
        )
        if isinstance(where, Regions):
            idle = where.weight == 0  # points that only pad
            errors = kriging.errors(rows, namespace(where).where(idle, where.count, where.region))
            variance = where.sum(summed_variances(errors, where.weight) / (where.weight + idle))
            signs, beyond = jnp.sign(where.weight), where.sum(jnp.multiply(where.weight, beyond))
            coverage = where.sum(signs * coverage) / jnp.maximum(where.sum(signs), 1e-30)
            mean, loading, xp = where.sum(mean), where.sum(loading), jnp
        smooth, trend = loading[:, : self.basis.size], loading[:, self.basis.size :]
        variance = variance + beyond + xp.sum(product(smooth, posterior.covariance) * smooth, axis=1)
        return Moments(mean, variance, trend, coverage)

    def drawn(self, kriging: Kriging, where: Points | Regions, posterior: Posterior, key: Array, draws: int) -> Array:
        """Do what `simulate` does, likewise."""
        rows = kriging.at(points := where.points if isinstance(where, Regions) else where)
        mean, loading, _ = self._moments(kriging, rows, posterior)
        labels = rows.label[-len(mean) :]
        return _drawn(
            posterior, mean, loading, kriging.errors(rows, None), self._beyond(points), labels, where, key, draws
        )

    def _moments(self, kriging: Kriging, rows: Rows, posterior: Posterior) -> tuple[Any, Any, Any]:
        """Return the means, their derivatives in η given β and in β, and the variances given both."""
        (columns, variance), r = kriging.regressed(rows), self.basis.size
        xp = namespace(columns, posterior, rows, self.beta)
        smooth, trend = columns[:, :r], columns[:, r:-1]
        mean = product(rows.columns[-len(columns) :, :-1], self.beta) - columns[:, -1]
        mean = mean + product(smooth, posterior.mean) + product(trend, posterior.beta - self.beta)
        return mean, xp.column_stack([smooth, trend - product(smooth, posterior.gain)]), variance

    def _beyond(self, points: Points) -> Any:
        """Return the variance of the basis's part of the field, where the basis does not reach."""
        return _missed(self, points.coords) if self.basis.size else 0 * points.coords[:, 0]

    @property
    def facts(self) -> dict[str, str]:
        count = len(self.scales.log_variance)
        return {"Covariance": f"{count} Matérn scale{'s' * (count > 1)}, {self.neighbours} neighbours"}

    def fields(self, centre: np.ndarray, axes: Axes) -> dict[str, FieldCovariance]:
        scales = self.scales

        def of_scale(k: int, coords: np.ndarray) -> np.ndarray:
            steps = scales.embed(coords) - scales.embed(centre[None])
            return matern(scales.variances()[k], np.linalg.norm(steps @ scales.metrics()[k], axis=1))

        parts: Any = {f"  scale {k + 1}": functools.partial(of_scale, k) for k in range(len(scales.log_range))}
        if (basis := first_field(self.basis)).size:
            prior = self.prior if basis is self.basis else self.prior.priors[0]  # type: ignore[attr-defined]
            parts["  basis"] = basis_covariance(basis, prior, centre).at
        named = {"Field": lambda coords: np.sum([at(coords) for at in parts.values()], axis=0)}
        named |= parts if len(parts) > 1 else {}
        return {name: FieldCovariance(centre, at, not basis.size) for name, at in named.items()}


@program()
def _missed(model: Vecchia, coords: Array) -> Array:
    variance, coverage = jax.vmap(model.basis.shortfall)(coords)
    in_field = np.arange(variance.shape[1]) < len(first_field(model.basis).sizes)  # whose detail ξ carries
    return missed_variance(model, Shortfall(variance * (1 - coverage[:, None] * in_field[None]), coverage))


@program("draws")
def _drawn(
    posterior: Posterior,
    mean: Array,
    loading: Array,
    errors: Errors,
    beyond: Array,
    labels: Array,
    where: Points | Regions,
    key: Array,
    draws: int,
) -> Float[Array, "draws n"]:
    for_coefficients, for_errors, for_beyond = jax.random.split(key, 3)
    root = block_diag(*(matmul(x, inverse_cholesky(x).T) for x in (posterior.covariance, posterior.beta_covariance)))
    values = mean[:, None] + matmul(
        matmul(loading, root), jax.random.normal(for_coefficients, (len(root), draws), mean.dtype)
    )
    values += drawn_errors(errors, for_errors, draws)
    if len(posterior.mean):
        values += labelled_noise(for_beyond, labels, beyond, draws)
    return (where.sum(values) if isinstance(where, Regions) else values).T
