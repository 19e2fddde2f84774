"""Priors on a model's parameters, as NumPyro sample statements."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfrk.families.abstract import distributions
from jaxfrk.families.scales import from_natural, natural_name, to_natural

Tree = TypeVar("Tree")

_VARIANCES = "log_variance", "log_fine_scale", "log_error", "log_dispersion"
_STEEP = 4.0
_TAIL, _TIMES = 0.05, 4.0  # the probability that a standard deviation exceeds this many times its starting value


def leaves_of(tree: Any, prefix: str) -> list[tuple[str, str, Any]]:
    """Return the name of each leaf's sample site, the name of its field, and its value."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        *outer, field = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
        found.append((".".join([prefix, *outer, natural_name(field)]), field, leaf))
    return found


def sample_parameters(start: Tree, prefix: str, axes: int, priors: Mapping[str, Any]) -> Tree:
    """Sample every parameter of a prior, a noise or a family. `priors` is keyed by site or by the site's last word."""
    import numpyro  # slow to import

    spreads, leaves = jax.tree.leaves(start.spread()), []  # type: ignore[attr-defined]
    for (site, field, leaf), spread in zip(leaves_of(start, prefix), spreads, strict=True):
        if not jnp.size(leaf):
            leaves.append(leaf)
            continue
        if (prior := priors.get(site, priors.get(natural_name(field)))) is None:
            prior = _default(field, jnp.asarray(leaf), jnp.asarray(spread), axes)
        leaves.append(from_natural(field, numpyro.sample(site, prior.expand(jnp.shape(leaf)))))
    return jax.tree.unflatten(jax.tree.structure(start), leaves)


def _default(field: str, start: Array, spread: Array, axes: int) -> Any:
    """Penalise complexity as Simpson et al. (2017) and Fuglstad et al. (2019) do; otherwise use the fit's penalty."""
    dist = distributions()
    natural, power = to_natural(field, start), dist.transforms.PowerTransform
    if field in (*_VARIANCES, "log_precision"):
        exponent = -2.0 if field == "log_precision" else 2.0
        rate = -math.log(_TAIL) / (_TIMES * natural ** (1 / exponent))
        return dist.TransformedDistribution(dist.Exponential(rate), power(exponent))
    if field == "log_range":
        # A resolution that is held to short ranges gets the law of a steeper power, so that it cannot trade places
        # with a coarser one.
        exponent = jnp.where(spread < 1, _STEEP, axes / 2)
        return dist.TransformedDistribution(dist.Exponential(math.log(2) * natural**exponent), power(-1 / exponent))
    if field.startswith("logit_"):
        return dist.TransformedDistribution(dist.Normal(start, spread), dist.transforms.SigmoidTransform())
    return (dist.LogNormal if field.startswith("log_") else dist.Normal)(start, spread)
