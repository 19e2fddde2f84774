"""Running the estimation for a fit, and turning its status into errors and warnings."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfrk.basis.predictive import PredictiveProcess
from jaxfrk.errors import JaxfrkError, explaining, warn
from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.inference.adaptive import Adaptive, sample_adaptive
from jaxfrk.inference.estimate import Estimate, default_method, estimate_in_stages
from jaxfrk.inference.loop import AbstractMethod, Status
from jaxfrk.inference.nuts import NUTS, Chains, sample_posterior
from jaxfrk.linalg.sharding import unsharded
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.tables.bayes import complaints
from jaxfrk.tables.nugget import better_start, divide_bumps, divide_draws, divide_nugget
from jaxfrk.tables.warps import fit_warp

_RANGE_SEARCH = 4.0  # in the log of a predictive process's range, either way
_RANGE_STEP = 0.3  # for its standard error


def infer(
    model: Any,
    data: Data,
    method: AbstractMethod | NUTS | Adaptive | None,
    manifold: AbstractManifold,
    mixing: np.ndarray,
    warp: bool,
    seed: int,
    report: Callable[[str], None],
) -> tuple[Estimate, Chains | None, str]:
    """Return the estimate, any draws, and the name of the method."""
    report(f"Fitting {model.basis.size:,} basis functions to {int(data.count):,} rows")
    ascent = method if isinstance(method, AbstractMethod) else default_method(model)
    best = optimise(model, data, ascent, seed if warp else None, report)
    result = divide_nugget(best, data, manifold)
    if not isinstance(method, NUTS | Adaptive):
        return result, None, method_name(model, ascent)
    with unsharded():  # chains run on threads, which could meet the devices' collectives in any order
        chains = run_chains(model, data, best, method, mixing, seed, report)
    if isinstance(method, Adaptive):
        return result, divide_bumps(chains, data, manifold), "Adaptive"
    return result, divide_draws(chains, result.model.noise), "NUTS"


def method_name(model: Any, method: AbstractMethod) -> str:
    """Return what a summary calls the method."""
    return type(method).__name__ if model.family is None else "Laplace"


def optimise(
    model: Model, data: Data, method: AbstractMethod, warp_seed: int | None, report: Callable[[str], None]
) -> Estimate:
    """Estimate the parameters, with the range of a predictive process and, given a seed for it, the warp."""
    from threadpoolctl import threadpool_limits  # not at the top: importing it sets an environment variable

    def progress(steps: int, value: float) -> None:
        report(f"Step {steps}: log-likelihood {value:,.2f}")

    def once(model: Model, data: Data) -> Estimate:
        return jax.device_get(estimate_in_stages(model, data, method, progress))

    def run(model: Model, data: Data) -> Estimate:
        if isinstance(model.basis, PredictiveProcess):
            return _with_range(model, functools.partial(once, data=data))
        result = once(model, data)
        start = None if result.status == Status.NOT_FINITE else better_start(model, result, data)
        return result if start is None else once(start, data)

    # XLA already spreads the work over the cores, and idle BLAS threads spin against it.
    with threadpool_limits(1, "blas"), explaining("The model cannot be fitted."):
        result = run(model, data) if warp_seed is None else fit_warp(model, data, run, warp_seed, report)
    return checked(result)


def checked(result: Estimate) -> Estimate:
    """Raise if an estimate is useless, and warn if it has not converged."""
    if result.status == Status.NOT_FINITE:
        raise JaxfrkError(
            "The likelihood is not finite at the starting values. Look for extreme values in the response and in"
            " `std`, or check the parameters of `basis` and `prior`."
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.posterior)):
        raise JaxfrkError("The posterior is not finite. Look for extreme values, or try another `link` or `family`.")
    if result.status == Status.UNSETTLED:
        warn(
            "The fit did not converge: the posterior of the field is too far from Gaussian, as when the outcomes are"
            " perfectly separated. Try another `link`, or method='nuts'."
        )
    elif result.status != Status.CONVERGED:
        cause = "it reached its limit" if result.status == Status.MAX_STEPS else "no further step improved it"
        warn(
            f"The fit did not converge: after {result.steps} steps {cause}. It holds the best parameters found."
            " Try another `resolution` or `method`."
        )
    return result


def run_chains(
    model: Model,
    data: Data,
    fitted: Estimate,
    options: NUTS | Adaptive,
    mixing: np.ndarray,
    seed: int,
    report: Callable[[str], None],
) -> Chains:
    """Sample the posterior. `mixing` gives the coefficients of the formula's own columns."""
    from threadpoolctl import threadpool_limits

    start, key = replaced(model, basis=fitted.model.basis), jax.random.key(seed)
    with threadpool_limits(1, "blas"), explaining("The posterior cannot be sampled."):
        if isinstance(options, Adaptive):
            chains = sample_adaptive(fitted.model, data, fitted.posterior, key, options, report)
        else:
            chains = sample_posterior(start, data, key, options, fitted=fitted, beta_map=mixing, progress=report)
    if problems := complaints(chains):
        remedy = ", a higher `target_accept` or tighter `priors`" if isinstance(options, NUTS) else ""
        warn(
            f"The chains cannot be trusted: {'; '.join(problems)}. Pass `core.{type(options).__name__}` with more"
            f" `warmup` and `draws`{remedy}."
        )
    return chains


def _with_range(model: Model, run: Callable[[Model], Estimate]) -> Estimate:
    """Maximise the profile likelihood of the basis's range."""
    from scipy.optimize import minimize_scalar  # slow to import

    @functools.cache
    def at(shift: float) -> Estimate:
        basis = jax.tree.map(lambda log_range: np.asarray(log_range + shift), model.basis)
        return run(eqx.tree_at(lambda model: model.basis, model, basis))

    def cost(shift: float) -> float:
        return 1e100 if at(shift).status == Status.NOT_FINITE else -float(at(shift).log_likelihood)

    best = float(minimize_scalar(cost, bounds=(-_RANGE_SEARCH, _RANGE_SEARCH), options={"xatol": 0.05}).x)
    curvature = (cost(best - _RANGE_STEP) - 2 * cost(best) + cost(best + _RANGE_STEP)) / _RANGE_STEP**2
    result, value = at(best), np.exp(jax.tree.leaves(at(best).model.basis)[0])
    return dataclasses.replace(
        result,
        names=(*result.names, "range"),
        values=np.append(result.values, value),
        errors=np.append(result.errors, value / np.sqrt(max(curvature, _RANGE_SEARCH**-2))),
    )
