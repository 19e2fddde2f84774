"""A spatial field as one term of a NumPyro model."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.families.abstract import distributions
from jaxfrk.inference.hyperpriors import sample_parameters
from jaxfrk.models.design import Design
from jaxfrk.models.plan import Plan
from jaxfrk.models.planner import Planner
from jaxfrk.priors.abstract import AbstractPrior


def field(
    name: str, basis: AbstractBasis, prior: AbstractPrior, coords: ArrayLike, priors: Mapping[str, Any] | None = None
) -> Float[Array, " n"]:
    """Sample a field inside a NumPyro model, and return its values at n × d coordinates.

    Its sites are `name.variance`, `name.range` and so on, and the standard normal `name.whitened`. They do not depend
    on the coordinates, so `numpyro.infer.Predictive` at other coordinates predicts.

    Args:
        name: The prefix of its sample sites.
        basis: The functions.
        prior: That of their coefficients. Its values set the scales of the default priors on its parameters.
        coords: Where to evaluate it.
        priors: NumPyro distributions to use instead, by the name of the parameter, such as `"variance"`.
    """
    plan, coords = Planner(basis, prior, "auto").plan, jnp.asarray(coords)
    drawn = sample_parameters(prior, name, coords.shape[1], priors or {})
    coefficients = colour(plan, drawn, standard_normal(f"{name}.whitened", basis.size))
    return Design(basis, plan.pattern, coords).times(coefficients[:, None])[:, 0]


def standard_normal(site: str, size: int) -> Float[Array, " size"]:
    """Sample independent standard normal variables."""
    import numpyro  # slow to import

    return numpyro.sample(site, distributions().Normal().expand((size,)).to_event(1))


def colour(plan: Plan, prior: AbstractPrior, white: Float[Array, " r"]) -> Float[Array, " r"]:
    """Turn standard normal variables into coefficients that have the prior's distribution."""
    if plan.alone is not None:
        return plan.prior_factor(prior).colour(white[:, None])[:, 0]
    return jax.linear_transpose(prior.whiten, white[:, None])(white[:, None])[0][:, 0]
