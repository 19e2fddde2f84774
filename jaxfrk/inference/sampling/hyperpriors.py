"""NumPyro sample statements: the priors on a model's parameters, and a spatial field as one term of a model."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.plan import Planner, colour
from jaxfrk.families.abstract import distributions
from jaxfrk.kernels.abstract import Kernel
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.natural import from_natural, natural_name, to_natural
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.abstract import AbstractPrior

Tree = TypeVar("Tree")

_VARIANCES = "log_variance", "log_fine_scale", "log_error", "log_dispersion"
_TAIL, _TIMES = 0.05, 4.0  # the probability that a standard deviation exceeds this many times its starting value
_UNIFORM = 0.6  # times the spread of a logit of `Scales`, at which its share is about uniform


def leaves_of(tree: Any, prefix: str) -> list[tuple[str, str, Any]]:
    """Return the name of each leaf's sample site, the name of its field, and its value."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        *outer, field = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
        found.append((".".join([prefix, *outer, natural_name(field)]), field, leaf))
    return found


def sample_parameters(start: Tree, prefix: str, axes: int, priors: Mapping[str, Any]) -> Tree:
    """Sample every parameter of a piece of a model. `priors` is keyed by site or by the site's last word.

    A default prior is sampled as a standard normal score, in which its tails are short and its walls are gentle. A
    kernel's are normal, like the penalty of a fit, so the ridge along which a variance grows with a range is straight.
    """
    import numpyro  # slow to import

    spreads, leaves = jax.tree.leaves(start.spread()), []  # type: ignore[attr-defined]
    for (site, field, leaf), spread in zip(leaves_of(start, prefix), spreads, strict=True):
        shape = jnp.shape(leaf)
        if not np.any(spread):  # it is not estimated
            pass
        elif (given := priors.get(site, priors.get(natural_name(field)))) is not None:
            leaf = from_natural(field, numpyro.sample(site, _within_domain(given, field).expand(shape).to_event()))
        elif jnp.size(leaf):
            score = numpyro.sample(f"{site}.score", distributions().Normal().expand(shape).to_event())
            if isinstance(start, Kernel):  # a plain parameter moves in units of its own size, as in a fit
                leaf = leaf + spread * score * (jnp.maximum(abs(leaf), 1) if natural_name(field) == field else 1)
            else:
                leaf = leaf + _shift(field, score, jnp.asarray(spread), axes)
            numpyro.deterministic(site, to_natural(field, leaf))
        leaves.append(leaf)
    return jax.tree.unflatten(jax.tree.structure(start), leaves)


def sample_kernel(start: Kernel, pairs: Float[ArrayLike, "2 pairs d"], priors: Mapping[str, Any]) -> Kernel:
    """Sample a kernel's parameters. A default scale gets one for its smoothness, which is about uniform.

    The prior of its range concerns the distance at which the correlation is 0.13, whatever the smoothness.

    Data fix how much the field changes between near points far better than its variance, range and smoothness. So for
    the default kernel, what is sampled in place of the variance is that change between some `pairs`. The prior stays.
    """
    import numpyro  # slow to import

    def is_scales(part: Any) -> bool:
        return isinstance(part, Scales)

    def tied(part: Any) -> Any:
        return replaced(part, logit_smoothness=jnp.diff(part.logit_smoothness) / 2) if is_scales(part) else part

    def untied(before: Any, after: Any) -> Any:
        if not is_scales(before):
            return after
        odds = before.logit_smoothness + _UNIFORM * (after.logit_smoothness - before.logit_smoothness)
        first, second = (0.5 + 2 * jax.nn.sigmoid(each[:, 0]) for each in (before.logit_smoothness, odds))
        logits = jnp.concatenate([-odds, odds], axis=1) - math.log(2)
        return replaced(after, logit_smoothness=logits, log_range=after.log_range - jnp.log(second / first) / 2)

    def log_share(kernel: Scales) -> Array:
        return jnp.log(jnp.mean(semivariances(kernel.flat().kernel(), *jnp.asarray(pairs))) / kernel.variances().sum())

    simple = jax.tree.map(tied, start, is_leaf=is_scales)
    drawn = jax.tree.map(untied, simple, sample_parameters(simple, "kernel", 0, priors), is_leaf=is_scales)
    if not isinstance(start, Scales) or {"variance", "kernel.variance"} & set(priors):
        return drawn
    moves, shift = drawn.log_variance - start.log_variance, log_share(start) - log_share(drawn)
    numpyro.factor("kernel.shift", jnp.sum((moves**2 - (moves + shift) ** 2) / start.spread().log_variance ** 2) / 2)
    return replaced(drawn, log_variance=drawn.log_variance + shift)


def semivariances(kernel: Kernel, first: Float[Array, "n d"], second: Float[Array, "n d"]) -> Float[Array, " n"]:
    """Return that of a stationary kernel between each pair of points."""
    return jax.vmap(kernel)(first, first) - jax.vmap(kernel)(first, second)


def _within_domain(prior: Any, field: str) -> Any:
    """Cut a prior such as a normal one to the values that a parameter can take, so that no step leaves them."""
    dist = distributions()
    symmetric = isinstance(prior, dist.Normal | dist.Cauchy | dist.Laplace | dist.Logistic)
    if not (symmetric and field.startswith(("log_", "logit_"))):
        return prior
    return dist.TruncatedDistribution(prior, low=0.0, high=1.0 if field.startswith("logit_") else None)


def _shift(field: str, score: Array, spread: Array, axes: int) -> Array:
    """Return the quantile of a default prior at a normal score, less the starting value.

    Standard deviations and ranges penalise complexity, as in Simpson et al. (2017) and Fuglstad et al. (2019). A range
    whose spread is below 1 belongs to a finer resolution. It is uniform within that spread on the log scale, since
    the posterior would otherwise have a second mode in which the two resolutions trade places.
    """

    def log_exponential(score: Array) -> Array:
        return jnp.log(-log_ndtr(-score))

    if field in (*_VARIANCES, "log_precision"):
        log_sd = log_exponential(score) + math.log(_TIMES / -math.log(_TAIL))
        return -2 * log_sd if field == "log_precision" else 2 * log_sd
    if field == "log_range":
        penalised = (math.log(math.log(2)) - log_exponential(-score)) * 2 / axes
        return jnp.where(spread < 1, spread * (2 * ndtr(score) - 1), penalised)
    return spread * score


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
