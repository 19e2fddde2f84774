"""Running the estimation for a fit, and turning its status into errors and warnings."""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxfrk.basis.predictive import AbstractKriged
from jaxfrk.basis.warped import Warped
from jaxfrk.basis.wrappers import Projected
from jaxfrk.defaults.constant import CONSTANT
from jaxfrk.defaults.problem import Problem
from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.sums import Summed
from jaxfrk.engines.neighbours.covariance import jitter_of
from jaxfrk.errors import JaxfrkError, explaining, warn
from jaxfrk.fitting import pilot
from jaxfrk.fitting.deformation import estimate_deformed
from jaxfrk.fitting.grain import LEAD, with_grain
from jaxfrk.fitting.local import with_local_scale
from jaxfrk.fitting.neighbours import estimate_by_sample
from jaxfrk.fitting.nugget import better_start, divide_bumps, divide_draws, divide_nugget
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.fitting.propagation import estimate_by_propagation
from jaxfrk.fitting.variables import estimate_variables
from jaxfrk.inference.checkpoints import working_on
from jaxfrk.inference.estimate import default_method, estimate_in_stages
from jaxfrk.inference.loop import AbstractMethod, Estimate, Status, unpadded
from jaxfrk.inference.sampling.adaptive import Adaptive, sample_adaptive
from jaxfrk.inference.sampling.nuts import NUTS, Chains, complaints, sample_posterior
from jaxfrk.inference.warps import STEPS, learn_warp
from jaxfrk.kernels.abstract import Kernel, covariances_with
from jaxfrk.kernels.checks import check_kernel
from jaxfrk.kernels.parameters import FlatKernel, Parameters
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.compiling import Program, make_room
from jaxfrk.linalg.room import check_draws
from jaxfrk.linalg.sharding import shard_count, unsharded, workers
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Unresolved
from jaxfrk.models.padding import padded

_MOST_ROUNDING = 0.05  # of the variance of a row given the others
_RANGE_SEARCH = 4.0  # in the log of a predictive process's range, either way
_RANGE_STEP = 0.3  # for its standard error


def solve(problem: Problem, report: Callable[[str], None]) -> Outcome:
    """Estimate the parameters, and then sample if the method is a sampler."""
    if problem.amount is not None:
        return _in_parts(problem._replace(amount=None), problem.amount, report)
    if problem.solved is not None:
        return Outcome.of(problem, problem.solved, None, CONSTANT)
    data, method = problem.data, problem.choices.method
    report(f"Fitting {problem.model.extent} to {int(data.count):,} rows")
    with jax.enable_x64(problem.choices.wide), working_on(problem.given):
        if isinstance(method, NUTS | Adaptive) and method.draws is not None:
            check_draws(method.draws, method.chains * _numbers_per_draw(problem, method))
        best = optimise(problem, report)
        if not isinstance(method, NUTS | Adaptive):
            return concluded(problem, best)
        result = divide_nugget(checked(best), data, problem.manifold)
        with unsharded():  # chains run on threads, which could meet the devices' collectives in any order
            chains = _run_chains(problem, best, method, report)
        if isinstance(method, Adaptive):
            return Outcome.of(problem, result, divide_bumps(chains, data, problem.manifold), "Adaptive")
        return Outcome.of(problem, result, divide_draws(chains, result.model.noise), "NUTS")


def _in_parts(presence: Problem, amount: Problem, report: Callable[[str], None]) -> Outcome:
    """Solve the two parts of a hurdle, side by side unless either already keeps the cores or the devices busy."""
    first, second = (
        functools.partial(solve, problem, lambda text, name=name: report(f"{name}: {text}"))  # type: ignore[misc]
        for name, problem in (("Presence", presence), ("Amount", amount))
    )
    if shard_count() > 1 or presence.choices.samples:
        return replaced(first(), amount=second())
    with workers() as pool:
        later = pool.submit(contextvars.copy_context().run, second)
        return replaced(first(), amount=later.result())


def ascent_of(problem: Problem) -> AbstractMethod:
    """Return the method that finds the maximum."""
    method = problem.choices.method
    return method if isinstance(method, AbstractMethod) else default_method(problem.model)


def concluded(problem: Problem, best: Estimate) -> Outcome:
    """Check the maximum, and make it the outcome."""
    approximation = "Expectation propagation" if problem.model.correlated else "Laplace"
    name = type(ascent_of(problem)).__name__ if problem.model.family is None else approximation
    best, data = divide_nugget(checked(best), problem.data, problem.manifold), problem.data
    if best.model.has_field and not (problem.names or best.model.correlated or isinstance(data, Summed)):
        best = with_local_scale(best, data, problem.frame)
    return Outcome.of(problem, best, None, name)


def optimise(problem: Problem, report: Callable[[str], None]) -> Estimate:
    """Estimate the parameters, with the range of a predictive process and any warp."""
    choices = problem.choices

    def run(model: Model, data: Data) -> Estimate:
        if isinstance(model.basis, AbstractKriged):
            return _with_range(model, functools.partial(_once, problem, report, data=data))
        result = _once(problem, report, model, data)
        start = None if result.status == Status.NOT_FINITE else better_start(model, result, data)
        return result if start is None else _once(problem, report, start, data)

    with explaining("The model cannot be fitted."):
        if problem.model.correlated:
            return completed(problem, _with_neighbours(problem, report))
        if choices.warp is None:
            return rotated(problem, run(problem.model, problem.data), report)
        return _with_warp(problem.model, problem.data, run, choices.seed, report)


def _with_neighbours(problem: Problem, report: Callable[[str], None]) -> Estimate:
    method, model, starts = ascent_of(problem), problem.model, [problem.model, *problem.rivals]

    def run(starts: Sequence[Any], data: Data) -> Estimate:
        if model.family is not None:
            return estimate_by_propagation(starts, data, method, _progress(report))
        may_widen = problem.choices.neighbours == "auto" and not problem.names
        return estimate_by_sample(starts, data, method, may_widen, _progress(report))

    if model.deformation is not None:
        return estimate_deformed(starts, problem.data, run, report)
    return estimate_variables(starts, problem.data, run) if problem.names else run(starts, problem.data)


def completed(problem: Problem, found: Estimate) -> Estimate:
    """Check a user's kernel at the end of the climbs with neighbours, and learn any local scale."""
    if found.status == Status.NOT_FINITE:
        return found
    if isinstance(problem.choices.kernel, Kernel):
        points = found.model.inputs(np.asarray(problem.data.coords))
        check_kernel(found.model.kernel, points, "at the fitted parameters")
    if not (problem.choices.wide or problem.names):
        _check_rounding(found, problem.data)
    return found if problem.choices.samples else with_local_scale(found, problem.data, problem.frame)


def _check_rounding(found: Estimate, data: Data) -> None:
    """Warn if what keeps float32's factorisations stable is a fair part of the error of predicting a row."""
    kernel, left_out = found.model.kernel, found.left_out
    point = found.model.inputs(np.asarray(data.coords[:1]))
    variance = kernel.variances().sum() if isinstance(kernel, Scales) else covariances_with(kernel, point[0], point)[0]
    if jitter_of(np.float32) * variance > _MOST_ROUNDING * np.nanmedian(left_out.variance + left_out.error):
        warn(
            "The field is too smooth, beside its noise, for single precision. Rounding limits the map and widens its"
            " intervals. Use dtype='float64'."
        )


def rotated(problem: Problem, best: Estimate, report: Callable[[str], None]) -> Estimate:
    """Fit default lattices again with a grain, and keep that if the data bear it out."""
    choices = problem.choices
    default = choices.basis in (None, "splines") and choices.prior in (None, "lattice")
    if choices.samples or problem.model.stepwise or not (default and _sound(best)):
        return best
    if (found := with_grain(problem.model, best, int(problem.data.count))) is None:
        return best
    report("Fitting again, with anisotropy in any direction")
    trial = _once(problem, report, found[0], problem.data, found[1])
    return trial if _sound(trial) and trial.log_likelihood > best.log_likelihood + LEAD else best


def _sound(estimate: Estimate) -> bool:
    return int(estimate.status) == Status.CONVERGED


def _progress(report: Callable[[str], None]) -> Callable[[int, float], None]:
    return lambda steps, value: report(f"Step {steps}: log-likelihood {value:,.2f}")


def _once(problem: Problem, report: Callable[[str], None], model: Model, data: Data, shift: Any = None) -> Estimate:
    """Climb to one maximum. The first parameters move at once by any `shift`, or else by that of a pilot."""
    method = ascent_of(problem)
    if not problem.paddable or method.own_loop(model):
        return jax.device_get(estimate_in_stages(model, data, method, _progress(report), lambda: shift))

    def first() -> Any:
        if shift is not None or (own := pilot.window(model, data)) is None:
            return shift
        return pilot.shift(model, jax.device_get(estimate_in_stages(*padded(*own), method, lambda *_: None)))

    return unpadded(jax.device_get(estimate_in_stages(*padded(model, data), method, _progress(report), first)), data)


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
        others = "method='laplace', or method='nuts'" if result.model.correlated else "or method='nuts'"
        warn(
            "The fit did not converge: the posterior of the field is too far from Gaussian, as when the outcomes are"
            f" perfectly separated. Try another `link`, {others}."
        )
    elif result.status != Status.CONVERGED:
        cause = "it reached its limit" if result.status == Status.MAX_STEPS else "no further step improved it"
        narrow = result.posterior.beta_covariance.dtype == np.float32
        remedy = "dtype='float64', which a smooth field can need" if narrow else "another `resolution` or `method`"
        warn(
            f"The fit did not converge: after {result.steps} steps {cause}. It holds the best parameters found."
            f" Try {remedy}."
        )
    return result


def _numbers_per_draw(problem: Problem, options: NUTS | Adaptive) -> int:
    """Return about how many numbers a chain keeps of each draw. NUTS keeps the field of only a few."""
    model, sites = problem.model, len(problem.data.coords)
    if isinstance(options, NUTS):
        return sum(map(np.size, jax.tree.leaves((model.prior, model.noise, model.family, model.beta)))) + 3
    return model.basis.size + 2 * options.most_knots * options.region_count(sites) + 64


def _run_chains(problem: Problem, fitted: Estimate, options: NUTS | Adaptive, report: Callable[[str], None]) -> Chains:
    make_room()
    data, mixing = problem.data, np.concatenate([each.whitening for each in problem.encodings])
    start, key = replaced(problem.model, basis=fitted.model.basis), jax.random.key(problem.choices.seed)
    if start.correlated:  # the priors are centred on the start that the fit came from
        start = min([start, *problem.rivals], key=lambda each: _distance(each.kernel, fitted.model.kernel))
        start = replaced(start, kernel=Parameters(start.kernel).with_fixed_of(fitted.model.kernel))
    with explaining("The posterior cannot be sampled."):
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


def _distance(start: Kernel, fitted: Kernel) -> tuple[int, float]:
    """Return in how many floats two kernels differ, which for rivals in other units is more, and by how much."""
    differences = FlatKernel.of(start).values - FlatKernel.of(fitted).values
    return int(np.count_nonzero(differences)), float(np.linalg.norm(differences))


def _with_range(model: Model, run: Callable[[Model], Estimate]) -> Estimate:
    """Maximise the profile likelihood of the basis's range."""
    from scipy.optimize import minimize_scalar  # slow to import

    @functools.cache
    def at(shift: float) -> Estimate:
        basis = jax.tree.map(lambda log_range: np.asarray(log_range + shift), model.basis)
        return run(replaced(model, basis=basis))

    def cost(shift: float) -> float:
        return 1e100 if at(shift).status == Status.NOT_FINITE else -float(at(shift).log_likelihood)

    best = float(minimize_scalar(cost, bounds=(-_RANGE_SEARCH, _RANGE_SEARCH), options={"xatol": 0.05}).x)
    curvature = (cost(best - _RANGE_STEP) - 2 * cost(best) + cost(best + _RANGE_STEP)) / _RANGE_STEP**2
    result, value = at(best), np.exp(jax.tree.leaves(at(best).model.basis)[0])
    error = value / np.sqrt(max(curvature, _RANGE_SEARCH**-2))
    values, errors = np.append(result.values, value), np.append(result.errors, error)
    return replaced(result, names=(*result.names, "range"), values=values, errors=errors, covariance=None)


def _with_warp(
    model: Model, data: Data, run: Callable[[Model, Data], Estimate], seed: int, report: Callable[[str], None]
) -> Estimate:
    """Learn the warp of the model's basis. Keep its starting value unless the evidence favours the new one."""
    chart = model.basis if isinstance(model.basis, Projected) else None
    warped = model.basis if chart is None else chart.basis
    assert isinstance(warped, Warped)
    flat = data if chart is None else replaced(data, coords=np.asarray(chart.projection.embed(data.coords)))

    def run_at(warped: Warped, start: Model) -> Estimate:
        return run(start, replaced(flat, coords=np.asarray(Program(Warped.move_within)(warped, flat.coords))))

    def progress(steps: int, value: float) -> None:
        report(f"Warping, step {steps} of {STEPS}: log-likelihood {value:,.2f}")

    best = run_at(warped, replaced(model, basis=warped.basis))
    if best.status == Status.NOT_FINITE:
        return best
    fitted = replaced(best.model, noise=model.noise) if (tied := isinstance(model.noise, Unresolved)) else best.model
    learnt = learn_warp(replaced(warped, basis=best.model.basis), fitted, flat, jax.random.key(seed), progress)
    trial = run_at(learnt.basis, replaced(learnt.model, noise=model.noise) if tied else learnt.model)
    if trial.log_likelihood - best.log_likelihood > learnt.cost:
        best, warped = replaced(trial, unnamed=trial.unnamed + learnt.freedom), learnt.basis
    warped, posterior = replaced(warped, basis=best.model.basis), best.posterior
    if posterior.working is not None:
        posterior = replaced(posterior, working=replaced(posterior.working, coords=data.coords))
    basis = warped if chart is None else replaced(chart, basis=warped)
    return replaced(best, model=replaced(best.model, basis=basis), posterior=posterior)
